"""Small runs of the public API, which between them reach every kernel with every type that it is called with.

`streamssm compile` runs them for what they compile, and ignores their results. Most cross the models of `samples.py`
with the registry of methods, so a new method needs nothing here. A new kernel that only a new model, option or size
reaches needs a sample or a call, and tests/cli/test_compile.py fails until it has one.
"""

import importlib
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple


class Topic(NamedTuple):
    """`each` is a function of a sample, and `once` are functions of nothing. Both are named as "module:function"."""

    summary: str
    each: str = ""
    once: tuple[str, ...] = ()


TOPICS = {
    "monitor": Topic("the monitor without a model, as in watch and serve", once=("monitors:single", "monitors:bank")),
    "filters": Topic("the filters that draw no particles, and banks", "online:filters"),
    "particles": Topic("the particle filters and streamssm.particles", "online:particles", ("arrays:engine",)),
    "learners": Topic("the filters that learn parameters", "online:learners"),
    "smooth": Topic("smoothing, draws of states, modes and likelihoods", "offline:smoothing", ("offline:weak_starts",)),
    "fit": Topic("fits, refits and diagnostics", "offline:fitting", ("offline:special_fits", "offline:nowcasts")),
    "mcmc": Topic("the MCMC samplers", "offline:sampling"),
    "forecast": Topic("automatic models and backtests", once=("offline:automatic", "offline:tables")),
    "segment": Topic("segmentation", once=("offline:gaussian_segments", "offline:latent_segments")),
    "families": Topic("each family's own methods, and simulation", "arrays:family"),
}


def exercises(topic: str) -> dict[str, Callable[[], None]]:
    """The topic's exercises by name."""
    from streamssm.cli.exercises.samples import SAMPLES

    _, each, once = TOPICS[topic]
    found = {place.partition(":")[2]: _function(place) for place in once}
    return found | {name: partial(_on_sample, each, name) for name in SAMPLES if each}


def run(topic: str, name: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the runs are far too short to converge
        exercises(topic)[name]()


def _on_sample(place: str, name: str) -> None:
    from streamssm.cli.exercises.samples import sample

    _function(place)(sample(name))


def _function(place: str) -> Callable[..., None]:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)
