"""Running the offline functions from flags, and fitting first where a command meets unknown values."""

import argparse
import inspect
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from streamssm import AR, Volatility, offline
from streamssm.cli.console import note
from streamssm.cli.errors import CommandError
from streamssm.cli.recorded import Key, Recorded, of_key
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
from streamssm.offline.fitting.many.workers import shared_out
from streamssm.offline.fitting.registry import find_objective, takes_seed
from streamssm.offline.fitting.result import FitResult
from streamssm.offline.smoothing.result import SmoothResult

_OWN = ("model", "y", "inputs", "time", "freq", "snap", "keys", "executor", "progress")
_SHOWN = 8
_VERBS = {"fit": "could be fitted", "estimates": "could be smoothed", "segments": "could be segmented"}

Result = TypeVar("Result")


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


def fit_one(data: Recorded, options: Tree, rows: Chunk | None = None, series: Series | None = None) -> FitResult:
    _note_zero_mean(data.model)
    with in_words(data, rows), tracking(None, "Fitting"):
        return offline.fit(data.model, series or data.series(rows), **seeded(data.model, options))


def fit_each(data: Recorded, options: Tree, rows: Chunk | None = None) -> Fits:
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
    _name_failures("fit", {str(key): reason.partition(": ")[2] for key, reason in fits.failed.items()}, bool(fits))
    return fits


def _name_failures(what: str, failed: Mapping[str, str], has_others: bool) -> None:
    reasons = [f"{of_key(key)}: {in_flags(reason)}" for key, reason in failed.items()]
    if not has_others:
        raise CommandError(f"no key {_VERBS[what]}; the first failure was{reasons[0]}")
    for reason in reasons[:_SHOWN]:
        note(f"warning: no {what}{reason}")
    if len(reasons) > _SHOWN:
        note(f"warning: no {what} for {counted(len(reasons) - _SHOWN, 'more key')}")


def each_key(
    args: argparse.Namespace, data: Recorded, what: str, work: Callable[[str, Series], Result]
) -> dict[Key, Result]:
    """`work(key, series)` for each key, on several cores where that pays. Keys that fail are named and left out."""
    tasks = [(str(key), data.series(data.rows[own])) for key, own in data.streams().items()]
    found = shared_out(partial(_attempts, work), tasks, "Keys", None, args.jobs, None, None)
    outcomes = {key: own for (key, _), own in zip(tasks, found, strict=True)}
    failed = {key: str(own) for key, own in outcomes.items() if isinstance(own, Exception)}
    _name_failures(what, failed, len(failed) < len(tasks))
    return {key: own for key, own in outcomes.items() if not isinstance(own, Exception)}


def _attempts(work: Callable[[str, Series], Result], tasks: list[tuple[str, Series]]) -> list[Result | Exception]:
    outcomes: list[Result | Exception] = []
    for task in tasks:
        try:
            outcomes.append(work(*task))
        except Exception as error:
            outcomes.append(ValueError(str(error)))
    return outcomes


def smooth(data: Recorded, model: BaseModel, series: Series, options: Tree) -> SmoothResult:
    with in_words(data), tracking(None, "Smoothing"):
        return seeded_smooth(model, series, options)


def seeded_smooth(model: BaseModel, series: Series, options: Tree) -> SmoothResult:
    """`offline.smooth`, with a seed of 0 if its method draws, and none if it does not."""
    compute = choose("smooth", bind(model), options.get("method", "auto")).load(object)
    return offline.smooth(model, series, **_with_seed(options, "seed" in inspect.signature(compute).parameters))


def needs_fit(model: BaseModel, method: str | None) -> bool:
    """Whether the model lacks values that this filter, or the one that would be picked, cannot do without."""
    system = bind(model)
    if not system.lacking or method in ("discount", *offered("learn")):
        return False
    has_priors = all(system.parameters[name].prior is not None for name in system.lacking)
    return not (has_priors and isinstance(system, LinearSystem) and method in (None, "changepoint"))


def usual_options(model: BaseModel) -> Tree:
    return {"method": "map"} if any(p.prior is not None for p in bind(model).parameters.values()) else {}


def first_options(data: Recorded, rows: Chunk | None = None) -> Tree:
    """The options for a fit that the user did not ask for, with a note that there will be one."""
    system, options = bind(data.model), usual_options(data.model)
    how = "posterior mode" if options else "maximum likelihood"
    lack = f"{', '.join(system.lacking)} {'has' if len(system.lacking) == 1 else 'have'} no value"
    where = " to each key" if data.table.key_name else "" if rows is None else f" to the first {len(rows):,} rows"
    note(f"{lack}, so the model is first fitted{where} by {how}; `streamssm fit --output` would keep the fit")
    return options


def fit_first(data: Recorded, rows: Chunk | None = None, series: Series | None = None) -> keyed.Keyed:
    """The model fitted to the rows, for each key if there are keys; or else to one `series`."""
    options = first_options(data, rows)
    if data.table.key_name:
        return keyed.of_fits(fit_each(data, options, rows))
    fit = fit_one(data, options, rows, series)
    note("fitted " + ", ".join(f"{name}={_brief(value)}" for name, value in fit.params.items()))
    return keyed.Keyed(fit.model)


def _brief(value: ArrayLike) -> str:
    entries = [f"{entry:.6g}" for entry in np.ravel(value)]
    return entries[0] if np.ndim(value) == 0 else f"[{', '.join(entries[:_SHOWN])}{', ...' * (len(entries) > _SHOWN)}]"
