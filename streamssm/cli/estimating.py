"""Running the offline functions from flags, and fitting first where a command meets unknown values."""

import argparse
import inspect
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike

from streamssm import AR, Volatility, offline
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Recorded, of_key
from streamssm.cli.wording import in_flags
from streamssm.core.errors import DataError, FailedFitsWarning
from streamssm.core.progress import tracking
from streamssm.core.series import Series
from streamssm.core.types import Tree
from streamssm.io import keyed
from streamssm.io.formula import read_options
from streamssm.io.messages import counted
from streamssm.io.table import Chunk
from streamssm.models.base import BaseModel
from streamssm.models.methods import choose, offered
from streamssm.models.systems.base import bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.many.result import Fits
from streamssm.offline.fitting.registry import find_objective, takes_seed
from streamssm.offline.fitting.result import FitResult
from streamssm.offline.smoothing.result import SmoothResult

_OWN = ("model", "y", "inputs", "time", "freq", "snap", "keys", "executor", "progress")
_SHOWN = 8


def given_options(args: argparse.Namespace, **flags: str) -> Tree:
    """The keywords of `--option`, and those of the flags that were given; `flags` maps a keyword to its flag."""
    options = read_options(args.option or [])
    for name in options.keys() & _OWN:
        raise CommandError(f"--option cannot set {name}, which comes from the input and its flags")
    return {name: value for name, flag in flags.items() if (value := getattr(args, flag)) is not None} | options


@contextmanager
def in_words(data: Recorded, rows: Chunk | None = None) -> Iterator[None]:
    """Turns what the library refuses into one line, with flags and lines in place of keywords and indices."""
    try:
        with data.naming_lines(rows):
            yield
    except DataError:
        raise
    except (ValueError, TypeError) as error:
        message = re.sub(r"\b(method|likelihood)='(\w+)'", r"--\1 \2", str(error))
        message = re.sub(r"^\w+\(\) got an unexpected keyword argument", "this method has no option", message)
        raise CommandError(in_flags(message)) from None


def seeded(model: BaseModel, options: Tree) -> Tree:
    """The options of `fit` with a seed of 0 if its likelihood draws, and none if it does not."""
    _, kind = find_objective(bind(model), options.get("likelihood", "auto"), options.get("method", "mle"))
    return _with_seed(options, takes_seed(kind))


def _with_seed(options: Tree, draws: bool) -> Tree:
    return {"seed": 0} | options if draws else {name: value for name, value in options.items() if name != "seed"}


def _note_zero_mean(model: BaseModel) -> None:
    """A volatility's log is far from 0 in most units, and the fit would make up for that with a unit root."""
    system = bind(model)
    if isinstance(system, ComponentSystem) and isinstance(system.obs, Volatility):
        part, *others = system.components
        mean = f"{part.name}.mean"
        if isinstance(part, AR) and not others and mean not in model.free and model.params.get(mean) == 0:
            note(f"{mean} is fixed at 0, which suits returns with a variance near 1; mean=free estimates it")


def fit_one(data: Recorded, options: Tree, rows: Chunk | None = None) -> FitResult:
    _note_zero_mean(data.model)
    with in_words(data, rows), tracking(None, "Fitting"):
        return offline.fit(data.model, data.series(rows), **seeded(data.model, options))


def fit_each(data: Recorded, options: Tree, rows: Chunk | None = None, may_all_fail: bool = False) -> Fits:
    """A fit for each key. Those that fail are named."""
    rows = data.rows if rows is None else rows
    _note_zero_mean(data.model)
    with in_words(data, rows), warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedFitsWarning)
        fits = offline.fit_many(
            data.model,
            rows.y,
            keys=rows.keys,
            inputs=rows.inputs or None,
            time=data.times(rows),
            **data.spacing._asdict(),
            **seeded(data.model, options),
        )
    reasons = [f"{of_key(str(key))}: {in_flags(reason.partition(': ')[2])}" for key, reason in fits.failed.items()]
    if not (fits or may_all_fail):
        raise CommandError(f"no key could be fitted; the first failure was{reasons[0]}")
    for reason in reasons[:_SHOWN]:
        note(f"warning: no fit{reason}")
    if len(reasons) > _SHOWN:
        note(f"warning: no fit for {counted(len(reasons) - _SHOWN, 'more key')}")
    return fits


def smooth(data: Recorded, model: BaseModel, series: Series, options: Tree) -> SmoothResult:
    """`offline.smooth`, with a seed of 0 if its method draws, and none if it does not."""

    with in_words(data), tracking(None, "Smoothing"):
        compute = choose("smooth", bind(model), options.get("method", "auto")).load(object)
        return offline.smooth(model, series, **_with_seed(options, "seed" in inspect.signature(compute).parameters))


def needs_fit(model: BaseModel, method: str | None) -> bool:
    """Whether the model lacks values that this filter, or the one that would be picked, cannot do without."""
    system = bind(model)
    if not system.lacking or method in ("discount", *offered("learn")):
        return False
    has_priors = all(system.parameters[name].prior is not None for name in system.lacking)
    return not (has_priors and isinstance(system, LinearSystem) and method in (None, "changepoint"))


def first_options(data: Recorded, rows: Chunk | None = None) -> Tree:
    """The options for a fit that the user did not ask for, with a note that there will be one."""
    system = bind(data.model)
    has_prior = any(p.prior is not None for p in system.parameters.values())
    options, how = ({"method": "map"}, "posterior mode") if has_prior else ({}, "maximum likelihood")
    lack = f"{', '.join(system.lacking)} {'has' if len(system.lacking) == 1 else 'have'} no value"
    where = " to each key" if data.table.key_name else "" if rows is None else f" to the first {len(rows):,} rows"
    note(f"{lack}, so the model is first fitted{where} by {how}; `streamssm fit --output` would keep the fit")
    return dict(options)


def fit_first(data: Recorded, rows: Chunk | None = None) -> keyed.Keyed:
    """The model fitted to the rows, for each key if there are keys."""
    options = first_options(data, rows)
    if data.table.key_name:
        return keyed.of_fits(fit_each(data, options, rows))
    fit = fit_one(data, options, rows)
    note("fitted " + ", ".join(f"{name}={_brief(value)}" for name, value in fit.params.items()))
    return keyed.Keyed(fit.model)


def _brief(value: ArrayLike) -> str:
    entries = [f"{entry:.6g}" for entry in np.ravel(value)]
    return entries[0] if np.ndim(value) == 0 else f"[{', '.join(entries[:_SHOWN])}{', ...' * (len(entries) > _SHOWN)}]"
