"""From a model and the `discount` option to the candidates that the kernels run."""

import itertools
import math
import numbers
from collections.abc import Mapping, Sequence

import numpy as np

from streamssm._jit.lanes import LANES
from streamssm.core.errors import ModelError
from streamssm.core.priors import prior_arguments
from streamssm.core.rows import Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.gaussian.discount import steps
from streamssm.kernels.kalman.workspace import Workspace
from streamssm.models.components.aggregate import Aggregate
from streamssm.models.components.arima import ARIMA
from streamssm.models.components.base import Component
from streamssm.models.components.cycle import Cycle
from streamssm.models.components.seasonal import Seasonal
from streamssm.models.families.compiled import compiled_density
from streamssm.models.matrices import Start
from streamssm.models.methods import cannot_run, concrete_as, filters_for
from streamssm.models.parameter import Parameter
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import start_workspace
from streamssm.particles._linear import aligned

Discounts = float | str | Mapping[str, float | str | Sequence[float]] | None

# What "auto" tries; the first is the default. Patterns and coefficients take more data to learn than a level does.
QUICK = (0.95, 0.9, 0.8, 0.7, 0.55, 0.4, 0.2, 0.05, 0.98, 0.995, 1.0)
SLOW = (0.98, 0.95, 0.9, 0.995, 1.0)
MAX_CANDIDATES = 1_000


class Plan:
    """How a model is discounted: its `values` with stand-ins for the variances, and which `parts` get a discount."""

    def __init__(self, bound: System, row: Rows) -> None:
        others = filters_for(bound)
        self.system = system = concrete_as(bound, ComponentSystem, "DiscountFilter")
        if not (system.is_gaussian or (system.obs.discrete and compiled_density(system.obs) is not None)):
            raise cannot_run(bound, "DiscountFilter")
        if system.signal_dim > 1 or system.size > system.state_dim or (system.is_gaussian and system.obs_varies):
            raise ModelError(f"DiscountFilter takes one series with one unknown noise variance; use {others}")
        self.values: Batch = dict(system.known)
        for name in system.lacking:
            p = system.parameters[name]
            if p.constraint.kind not in ("variance", "covariance") or name.startswith("initial."):
                raise ModelError(f"{name} has no value; DiscountFilter does without variances only")
            self.values[name] = (np.eye(p.shape[0]) if len(p.shape) == 2 else np.ones(p.shape))[..., None]
        self.df, self.total, self.unit = 0.0, 0.0, 1.0
        if system.is_gaussian:
            self.df, self.total, self.unit = _noise_prior(system.obs.declared["var"])
        self.parts: dict[str, tuple[Component, slice]] = {}
        self.discounted = np.zeros(system.state_dim, bool)
        for part, span in zip(system.components, system.spans, strict=True):
            if part.state_names and np.any(part.diffuse(system.arguments_of(part, self.values, row), row)):
                if isinstance(part, ARIMA | Aggregate):
                    raise ModelError(f"a discount would replace the noise that defines {part.name}; use {others}")
                self.parts[part.name], self.discounted[span] = (part, span), True
            elif part.state_names and not (self.unit and set(system.lacking).isdisjoint(_names(part))):
                raise ModelError(
                    f"{part.name} is stationary, and would fade away under a discount. Give its variance"
                    f"{' and a first guess of the noise variance' * system.is_gaussian}, or learn them with "
                    "offline.fit or, with priors, StorvikFilter"
                )

    def start(self, rows: Rows) -> Workspace:
        """The state before the first row, in units of the noise variance."""
        mean, cov, diffuse = self.system.initial_law(self.values, rows, self.discounted)
        if not np.isfinite(cov).all():
            raise ModelError("the model is not stationary at these values; give initial=")
        unit = self.unit
        if not unit:  # the start then weighs as much as one observation
            design = np.nan_to_num(self.system.measure(self.values, rows).design[0, :, 0])
            unit = design @ cov[..., 0] @ design or cov.max(initial=0) or 1.0
        return start_workspace(self.system, self.values, rows, Start(mean, cov / unit, diffuse))

    def candidates(self, work: Workspace, discounts: Array, variance_discount: float) -> Array:
        """A row for each row of `discounts` (n, len(parts)), all in the state `work`."""
        rows = aligned(len(discounts), len(work.buffer) + steps.own_size(work.stride))
        rows[:, : len(work.buffer)] = work.buffer
        own, fields = own_fields(rows, work.stride)
        own[:, [steps.DF, steps.TOTAL, steps.VARIANCE_DISCOUNT]] = self.df, self.total, variance_discount
        for (part, span), column in zip(self.parts.values(), discounts.T, strict=True):
            fields[:, steps.RATES, span] = 1 / column[:, None] - 1
            fields[:, steps.BLOCK_ENDS, span], fields[:, steps.GATED, span] = span.stop, _is_coefficient(part)
        own[:, steps.FRESH], fields[:, steps.ACTIVE] = 1, fields[:, steps.RATES]
        return rows

    def discounts(self, option: Discounts) -> Array:
        """The sets of discounts that the option asks for, as (n, len(parts))."""
        slow = {name: _is_slow(part) for name, (part, _) in self.parts.items()}
        if isinstance(option, str) and option == "auto":  # components of a kind share theirs
            pairs = itertools.product(QUICK, SLOW)
            return np.array(list(dict.fromkeys(tuple(pair[kind] for kind in slow.values()) for pair in pairs)))
        if not isinstance(option, Mapping):
            option = {} if option is None else dict.fromkeys(self.parts, _discount(option))
        for name in option:
            if name not in self.parts:
                raise ModelError(f"there is no component {name!r} to discount, only {', '.join(self.parts) or 'none'}")
        axes = []
        for name, kind in slow.items():
            usual = SLOW if kind else QUICK
            given = option.get(name, usual[0])
            if isinstance(given, str) and given == "auto":
                given = usual
            listed = np.array(given, object) if np.ndim(given) == 1 and np.size(given) else [given]
            axes.append([_discount(value) for value in listed])
        if (count := math.prod(map(len, axes))) > MAX_CANDIDATES:
            raise ModelError(f"{count:,} combinations of discounts are above the limit of {MAX_CANDIDATES:,}")
        return np.array(list(itertools.product(*axes)))


def copied(candidates: Array) -> Array:
    rows = aligned(*candidates.shape)
    rows[:] = candidates
    return rows


def own_fields(candidates: Array, stride: int) -> tuple[Array, Array]:
    """Views of what follows each workspace: its numbers (n, LANES), and its vectors (n, k, stride)."""
    own = candidates[:, -steps.own_size(stride) :]
    return own[:, :LANES], own[:, LANES:].reshape(len(own), -1, stride)


def _names(part: Component) -> list[str]:
    return [p.name for p in part.declared.values()]


def _is_coefficient(part: Component) -> bool:
    return bool(part.regressors or part.timed)


def _is_slow(part: Component) -> bool:
    return isinstance(part, Seasonal | Cycle) or _is_coefficient(part)


def _discount(value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0.01 <= float(value) <= 1:
        raise ModelError(
            f"a discount must be a number from 0.01 to 1, such as 0.95, not {value!r}; discount= also takes 'auto', or "
            "a mapping from components' names to a number, a list of candidates or 'auto'"
        )
    return float(value)


def _noise_prior(p: Parameter) -> tuple[float, float, float]:
    """The noise variance's degrees of freedom and sum of squares at the start, and a typical value; 0 if unknown."""
    if p.prior is not None:
        name, arguments = prior_arguments(p.prior)
        if name != "invgamma" or np.any(arguments.get("loc", 0)):
            raise ModelError(f"DiscountFilter needs an invgamma prior for {p.name}, or none; LiuWestFilter takes any")
        shape, scale = (np.asarray(value, float).item() for value in (arguments["a"], arguments.get("scale", 1)))
        return 2 * shape, 2 * scale, scale / (shape - 1 if shape > 1 else shape)
    guess = 0.0 if p.value is None else p.value.item()
    if guess == 0 and not p.free:
        raise ModelError(f"DiscountFilter measures all variances against {p.name}, which cannot be 0; use KalmanFilter")
    return 3.0 * (guess > 0), guess, guess  # its mean is the guess, which weighs as one observation
