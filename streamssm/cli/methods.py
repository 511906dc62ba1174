"""Which filter runs a model, and with which options. The filters on offer are those of the registry."""

import argparse
import inspect
from typing import cast

import numpy as np

from streamssm.cli.errors import CommandError
from streamssm.cli.options import FILTERS
from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Json
from streamssm.filters.base import Filter
from streamssm.filters.default import default_learner
from streamssm.io.formula import read_options
from streamssm.models.base import BaseModel
from streamssm.models.methods import offered
from streamssm.models.systems.base import Kind, bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.runtime.spacing import Spacing

# Each flag, and the filter's keyword for it.
_FLAGS = {"particles": "n_particles"} | {name: name for name in ("seed", "resampling", "ess_threshold", "proposal")}
# A state's variance a step, on the scale of the link, below which resampling thins particles faster than they spread.
_LEAST_NOISE = 1e-5


def method_flags(args: argparse.Namespace) -> dict[str, Json]:
    """The flags of `add_method` by name, with None for those not given."""
    return {name: getattr(args, name) for name in ("method", *_FLAGS, "option")}


def kept_flags(args: argparse.Namespace, method: str) -> dict[str, Json]:
    """What a state file keeps of them."""
    return method_flags(args) | {"method": method, "seed": args.seed or 0}


def refuse_method_flags(args: argparse.Namespace) -> None:
    if any(value is not None for value in method_flags(args).values()):
        raise CommandError("the flags of a method need --model; without one the monitor uses no filter")


def choose_method(model: BaseModel, args: argparse.Namespace, has_keys: bool = False) -> tuple[str, str]:
    """The method's name, and why it was picked."""
    system = bind(model)
    if args.method:
        return args.method, "as asked"
    if system.lacking:
        return _learner(model)
    if not isinstance(system, LinearSystem):
        return next(iter(offered("filter", system.kind))), "the filter of this kind of model"
    if any(getattr(args, flag) is not None for flag in _FLAGS if flag != "seed"):
        return "particle", "as its flags were given"
    if system.kind is Kind.GAUSSIAN:
        return "kalman", "which is exact for this model"
    if has_keys:
        return "laplace", "which is quick over many keys of a model that is not Gaussian"
    if _has_still_states(system):
        return "laplace", "as particles cannot follow states that have little or no noise"
    return "particle", "as no exact filter runs this model"


def _learner(model: BaseModel) -> tuple[str, str]:
    system = bind(model)
    if unknown := [name for name in system.lacking if system.parameters[name].prior is None]:
        raise CommandError(
            f"{', '.join(unknown)} {'has' if len(unknown) == 1 else 'have'} no value: write values in the formula; or "
            "estimate them with `streamssm fit FILE --model FORMULA --output model.json` and pass --model model.json; "
            "or learn them on the way, from priors such as var=invgamma(3, scale=2) or with --method discount"
        )
    method = default_learner(system)
    priors = "any" if Kind.MARKOV in method.kinds else "conjugate"
    return method.name, f"which learns parameters with {priors} priors"


def _has_still_states(system: LinearSystem) -> bool:
    """Whether some combination of the states gets next to no noise, however many steps pass."""
    if system.move_varies or not system.state_dim:
        return False
    move = system.move(system.values(), Rows(np.zeros(1), ONE, {}))
    transition, noise, steps = move.transition[..., 0], move.cov[..., 0], 1
    while steps < 2 * len(noise):  # the noise of 2 k steps is N + T^k N T^k', if that of k steps is N
        noise, transition, steps = noise + transition @ noise @ transition.T, transition @ transition, 2 * steps
    return bool(np.linalg.eigvalsh(noise)[0] < _LEAST_NOISE * steps)


def is_banked(model: BaseModel, method: str, args: argparse.Namespace) -> bool:
    """Whether one `Bank` can run all keys."""
    return method == ("kalman" if bind(model).kind is Kind.GAUSSIAN else "laplace") and not args.option


def build_filter(
    model: BaseModel, name: str, args: argparse.Namespace, spacing: Spacing, history: int | str = 0
) -> Filter:
    """The named filter, with the options that the flags give."""
    kind = cast(type[Filter], FILTERS[name].load(object))
    accepted = _keywords(kind)
    options = {keyword: getattr(args, flag) for flag, keyword in _FLAGS.items() if getattr(args, flag) is not None}
    options |= read_options(args.option or [])
    # The same command gives the same output, and a method without random numbers has no use for a seed.
    seed = options.pop("seed", 0)
    for keyword in options:
        if keyword not in accepted:
            has = ", ".join(key for key in accepted if key != "seed") or "none"
            raise CommandError(f"--method {name} has no option {keyword}; its options are: {has}")
    options |= {"history": history} if history else {}
    try:
        return kind(model, **options, **({"seed": seed} if "seed" in accepted else {}), **spacing._asdict())
    except ModelError:
        raise
    except (ValueError, TypeError) as error:
        raise CommandError(f"--method {name}: {error}") from None


def _keywords(kind: type) -> list[str]:
    names = []
    for parent in kind.__mro__[:-1]:
        if "__init__" in vars(parent):
            parameters = inspect.signature(vars(parent)["__init__"]).parameters.values()
            names += [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
            if all(p.kind is not p.VAR_KEYWORD for p in parameters):
                break
    return [name for name in dict.fromkeys(names) if name not in ("freq", "snap", "history")]


def describe_method(name: str, reason: str, item: object) -> str:
    weights = getattr(item, "n_particles", None)
    return f"{name} filter{f' with {weights:,} particles' if weights else ''}, {reason}".replace("kalman", "Kalman")
