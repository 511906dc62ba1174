"""Weighted sums of a component's last values, as when a quarterly series stands beside monthly ones."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.rows import ONE, Rows, Step
from streamssm.core.types import Array, Batch, Json
from streamssm.core.values import numbers, show
from streamssm.models.components.base import Addable, Component
from streamssm.models.components.loadings import place_of
from streamssm.models.components.panel import Panel
from streamssm.models.matrices import Measure, Move, apply, constant, product, sandwich
from streamssm.models.moments import step_variance
from streamssm.models.part import Names, check_state_count
from streamssm.models.starting import SignalSummary, Trial

_WORST_CONDITION = 1e12
_SAME_AS_INNER = (
    "signal_dim", "timed", "drivers", "integrated", "noise_enters_signal", "mean_argument", "independent_noise",
)  # fmt: skip


class Aggregate(Component):
    """Series that see a weighted sum of a component's last values: weights[0] x[t] + weights[1] x[t-1] + ....

    It keeps the component's name, parameters and states, and adds states for the past values that those lack. They
    start as if the component had been running before the first observation, be it stationary or diffuse.

    Parameters
    ----------
    component : component
        One component or a sum of them. It cannot have regressors, whose past values a step does not bring.
    weights : array of shape (L,) or (series, L), or mapping
        The weights, newest first, for all series or with a row for each. A mapping gives those of some series, by name
        or index, and the others see the current value. Quarterly growth rates see monthly ones through
        [1, 2, 3, 2, 1] / 3 (Mariano and Murasawa 2003).
    series : list of str or int, optional
        The series that see the weights (L,); the others see the current value. Names need `Model(..., series=)`.

    Notes
    -----
    An added state `<name>.lag2` is the value of two steps ago. Where the component starts diffuse, the state is
    `<name>.past2`: that value, less what the diffuse states give for it when they are run backwards without noise.
    This difference has a proper law, so the lags add no diffuse state.

    Examples
    --------
    >>> import streamssm as ssm
    >>> growth = Aggregate(ssm.AR(1, loadings=[1.0, 1.0]), [1, 2, 3, 2, 1], series=["gdp"])
    >>> ssm.Model(growth, series=["output", "gdp"]).state_names
    ('ar', 'ar.lag1', 'ar.lag2', 'ar.lag3', 'ar.lag4')
    """

    def __init__(
        self,
        component: Addable,
        weights: ArrayLike | Mapping[str | int, ArrayLike],
        series: str | int | Iterable[str | int] | None = None,
    ) -> None:
        if not isinstance(component, Addable):
            raise ModelError(f"Aggregate takes a component first, such as AR(1), not {component!r:.200}")
        self.component = inner = component.terms[0]
        super().__init__(inner.name)
        self._given_weights = _read_weights(weights, series, f"the weights of Aggregate({inner.name})")
        if isinstance(self._given_weights, dict):  # in a form that a model file can hold
            named = {str(key): row.tolist() for key, row in self._given_weights.items()}
            self._remember(Aggregate, {"weights": named} if series is None else {"series": _listed(series)})
        several = len(component.terms) > 1
        self._terms = [remade(self, {"component": term}) for term in component.terms] if several else [self]
        self.declared = inner.declared
        for attribute in _SAME_AS_INNER:
            setattr(self, attribute, getattr(inner, attribute))
        self._panel = inner if isinstance(inner, Panel) else None
        self._is_calendar = self._panel is not None and self._panel.is_calendar
        self._check_inner()
        self.state_names = inner.state_names
        with suppress(ModelError):  # what it lacks may come with the model, which lays it out again
            self._lay_out(None, False)

    def _check_inner(self) -> None:
        inner = self.component
        varying = [p.name for p in inner.declared.values() if p.input and "variance" not in p.constraint.kind]
        if inner.regressors or varying or (inner.timed and not self._is_calendar):
            raise ModelError(
                f"{inner.name} cannot be aggregated, since it would need the past of "
                f"{', '.join([*inner.regressors, *varying]) or 'its design'}; add it outside of Aggregate, "
                "and give it inputs that are aggregated already"
            )

    @property
    def terms(self) -> tuple[Component, ...]:
        """Itself, or one `Aggregate` for each term of a sum."""
        return tuple(self._terms)

    def placed(self, series: Names | None, stated_start: bool) -> Self:
        placed: Self = remade(self, {"component": self.component.placed(series, stated_start)})
        placed._lay_out(series, stated_start)
        return placed

    def _lay_out(self, series: Names | None, stated_start: bool) -> None:
        inner, panel = self.component, self._panel
        self.weights = _weights_by_row(self._given_weights, series, self.signal_dim, f"Aggregate({self.name})")
        self._held = 0 if panel is None else panel.held_lags
        seeing = self.weights[:, self._held + 1 :].any(axis=1)
        # What is lagged: the copies that those series can see or, where there are no copies, their own signals.
        self._lagged = np.flatnonzero(seeing if panel is None else panel.reach()[seeing].any(axis=0))
        needs_states = len(self._lagged) and inner.state_names and not self._is_calendar
        self._lags = range(self._held + 1, self.weights.shape[1]) if needs_states else range(0)
        check_state_count(len(inner.state_names) + len(self._lags) * len(self._lagged), self.name)
        typical = {key: p.typical()[..., None] for key, p in inner.declared.items()}
        self._reversed = np.zeros(len(inner.state_names), bool)  # the states that are run backwards
        self._stated_start = stated_start
        if self._lags and not stated_start:
            row = Step(0, 1.0, dict.fromkeys(inner.drivers, 0.0)).rows()
            self._reversed = np.asarray(inner.diffuse(typical, row), bool)
            block = inner.move(typical, row).transition[np.ix_(self._reversed, self._reversed)][..., 0]
            if len(block) and not np.linalg.cond(block) < _WORST_CONDITION:
                raise ModelError(
                    f"the past of {self.name} is not defined, since its diffuse states cannot be run backwards; "
                    "give the model initial="
                )
        self.state_names = self.named_states(None)

    def named_states(self, series: Names | None) -> Names:
        panel, kind = self._panel, "past" if self._reversed.any() else "lag"
        count = self.signal_dim if panel is None else panel.dim
        labels = (series or tuple(map(str, range(count)))) if panel is None else panel.copy_labels(series)
        copies = [f"[{labels[i]}]" if count > 1 else "" for i in self._lagged]
        own = self.component.named_states(series)
        stem = f"{self.name}.{kind}" if not isinstance(self.component, Aggregate) else f"{self.name}.sum.{kind}"
        return (*own, *(f"{stem}{lag}{copy}" for lag in self._lags for copy in copies))

    def _backwards(self, p: Batch, rows: Rows, transition: Array) -> list[Array]:
        """B[0] reads the oldest value that the states hold, and B[j] = B[0] G^j, where G undoes the diffuse block."""
        source = self.component.measure(p, rows).design if self._panel is None else self._panel.lag_design(self._held)
        reads, block = [source[self._lagged]], np.ix_(self._reversed, self._reversed)
        if not self._reversed.any():
            return reads + [0 * reads[0]] * len(self._lags)
        undo, forward = np.zeros(transition.shape), transition[block].transpose(2, 0, 1)
        singular = ~(abs(np.linalg.det(forward)) > 0)[:, None, None]
        inverse = np.linalg.inv(np.where(singular, np.eye(forward.shape[1]), forward))
        undo[block] = np.where(singular, np.nan, inverse).transpose(1, 2, 0)
        for _ in self._lags:
            reads.append(product(reads[-1], undo))
        return reads

    def move(self, p: Batch, rows: Rows) -> Move:
        own = self.component.move(p, rows)
        if not self._lags:
            return own
        # With r[j] = x[t-j] - B[j] a[t] and r[0] = 0: r[j] = r[j-1] + (B[j-1] - B[j] T) a[t-1] - B[j] (c + noise).
        reads = np.broadcast_arrays(*self._backwards(p, rows, own.transition))
        m, size, count = len(own.transition), len(self.state_names), len(self._lagged)
        newer, older = np.concatenate(reads[:-1]), np.concatenate(reads[1:])
        feeding = newer - product(older, own.transition) if self._reversed.any() else newer
        transition = np.zeros((size, size, max(feeding.shape[2], own.transition.shape[2])))
        transition[:m, :m], transition[m:, :m] = own.transition, np.where(self._reversed[:, None], 0.0, feeding)
        transition[m:, m:] = constant(np.eye(size - m, k=-count))
        if not self._reversed.any():
            intercept = None if own.intercept is None else np.pad(own.intercept, ((0, size - m), (0, 0)))
            return Move(transition, np.pad(own.cov, ((0, size - m), (0, size - m), (0, 0))), intercept)
        entering = np.concatenate([np.broadcast_to(constant(np.eye(m)), (m, m, older.shape[2])), -older])
        intercept = None if own.intercept is None else apply(entering, own.intercept)
        return Move(transition, sandwich(entering, own.cov), intercept)

    def measure(self, p: Batch, rows: Rows) -> Measure:
        weights, panel = self.weights[:, :, None, None], self._panel
        now, offset = self.component.measure(p, rows)
        design = weights[:, 0] * now
        offset = None if offset is None else self.weights.sum(axis=1, keepdims=True) * offset
        if self._is_calendar:
            for lag in range(1, weights.shape[1]):
                then = Rows(rows.index - lag, rows.dt, rows.inputs, rows.count, rows.timeline)
                design = design + weights[:, lag] * self.component.measure(p, then).design
            return Measure(design, offset)
        loadings = p["loadings"] if panel and "loadings" in p else constant(np.eye(self.signal_dim))
        for lag in range(1, min(self._held + 1, weights.shape[1])):
            past = cast(Panel, panel).lag_design(lag)
            design = design + weights[:, lag] * (product(loadings, past) if "loadings" in p else past)
        seen = [weights[:, lag] * loadings[:, self._lagged] for lag in self._lags]
        if self._reversed.any():
            reads = self._backwards(p, rows, self.component.move(p, rows.with_dt(ONE)).transition)
            design = design + sum(map(product, seen, reads[1:]))
        n = max(block.shape[2] for block in (design, *seen))
        return Measure(np.concatenate([np.broadcast_to(b, (*b.shape[:2], n)) for b in (design, *seen)], axis=1), offset)

    def diffuse(self, p: Batch, rows: Rows) -> Array:
        own = np.asarray(self.component.diffuse(p, rows), bool)
        if self._lags and not self._stated_start and (own & ~self._reversed).any():
            raise ModelError(f"{self.name} is aggregated as a stationary process, and is none at these values")
        return np.pad(own, (0, len(self.state_names) - len(own)))

    def with_arguments(self, changes: Mapping[str, object]) -> Self:
        return remade(self, {"component": self.component.with_arguments(changes)})

    def axis_labels(self, argument: str, series: Names) -> list[Names]:
        return self.component.axis_labels(argument, series)

    def _undone(self, data: SignalSummary) -> SignalSummary:
        """The summary in the units of one value."""
        totals = self.weights.sum(axis=1)
        signal = data.signal / np.where(totals == 0, 1.0, totals)
        return replace(data, signal=signal, step_variance=step_variance(signal))

    def starting_value(self, argument: str, data: SignalSummary) -> ArrayLike | None:
        return self.component.starting_value(argument, self._undone(data))

    def variance_share(self, argument: str) -> float:
        share = self.component.variance_share(argument)
        return share / (float(np.square(self.weights).sum(axis=1).min()) or 1.0) if self.noise_enters_signal else share

    def variance_trials(self) -> list[list[Trial]]:
        return self.component.variance_trials()

    def further_trials(self, data: SignalSummary) -> list[list[Trial]]:
        return self.component.further_trials(self._undone(data))


def unwrapped(part: Component) -> Component:
    """The component that an `Aggregate` sums; any other as it is."""
    return unwrapped(part.component) if isinstance(part, Aggregate) else part


def _listed(series: Json) -> list[object]:
    listed = series if np.iterable(series) and not isinstance(series, str) else [series]
    return [key.item() if isinstance(key, np.generic) else key for key in listed]


def _read_weights(weights: Json, series: object, what: str) -> Array | dict[object, Array]:
    """The weights of all series, or those of some by their names or indices."""
    if isinstance(weights, Mapping):
        if series is not None:
            raise ModelError(f"{what} name their series already; leave out series=")
        rows = {key: numbers(row, what) for key, row in weights.items()}
    elif series is not None:
        rows = dict.fromkeys(_listed(series), numbers(weights, what))
    elif (array := numbers(weights, what)).ndim in (1, 2) and array.any():
        return array
    else:
        raise ModelError(f"{what} must be a list of numbers that are not all 0, newest first, not {show(weights)}")
    if not rows or any(row.ndim != 1 or not row.any() for row in rows.values()):
        raise ModelError(f"{what} must be one list of numbers, not all 0 and newest first, for one series or more")
    return rows


def _weights_by_row(given: Array | dict[object, Array], series: Names | None, count: int, what: str) -> Array:
    """As (count, L), without last columns that are all 0."""
    if isinstance(given, dict):
        weights = np.eye(1, max(map(len, given.values()))).repeat(count, axis=0)
        if any(str(key) in (series or ())[count:] for key in given):
            raise ModelError(f"{what} reaches {count} series, but the model has {len(series or ())}")
        places = [place_of(key, series, what, count) for key in given]
        if len(set(places)) < len(places):
            raise ModelError(f"{what} names a series twice: {list(given)}")
        for place, row in zip(places, given.values(), strict=True):
            weights[place] = np.pad(row, (0, weights.shape[1] - len(row)))
    elif given.ndim == 2 and len(given) != count:
        raise ModelError(f"{what} has {len(given)} rows of weights, but its component has {count} series")
    else:
        weights = np.broadcast_to(given, (count, given.shape[-1]))
    return weights[:, : 1 + np.flatnonzero(weights.any(axis=0)).max(initial=0)]
