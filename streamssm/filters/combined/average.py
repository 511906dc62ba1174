"""The filter of an average of models."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late, Tree
from streamssm.filters.base import Filter
from streamssm.filters.combined.forecasts import MixedForecast
from streamssm.filters.default import default_filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.handle import Handle
from streamssm.filters.output import ForecastReader, RunOutput
from streamssm.models.base import BaseModel
from streamssm.models.methods import concrete_as
from streamssm.models.systems.combined import AverageSystem

_MISSING = np.array([math.nan])
_SKIPPED = -math.inf  # the log density of a member that cannot take a value
_BLOCK = 128  # rows whose one-step forecasts are mixed at once


@dataclass(slots=True)
class Mix:
    """The members' states, and what decides their weights. Its lists are replaced, never changed."""

    members: list[object]
    scores: list[float]  # discounted log-likelihoods, less the highest
    active: list[bool]  # whether the member took the last observed value
    lower: float
    whole: bool
    diffuse: bool = True  # whether some member may still be diffuse, so that densities cannot be compared


class AverageFilter(Filter[Mix], tag="AverageFilter"):
    """Streams an `Average`, with each model in its own default filter.

    `update` returns the log density of the mixture. `mean` and `cov` hold the states of all the models side by side.

    Parameters
    ----------
    model : Average
        Every parameter needs a value.
    history, freq, snap, late
        As for every `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> models = [ssm.Model(ssm.Level(var=var), ssm.Gaussian(var=1.0)) for var in (0.0, 1.0)]
    >>> f = ssm.AverageFilter(ssm.Average(models))
    >>> _ = f.run([0.0, 6.0])
    >>> f.mean, f.forecast().mean
    (array([3., 4.]), array([3.5]))
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        self._system = system = concrete_as(self._bound, AverageSystem, type(self).__name__)
        system.values()
        self._members = [Handle(default_filter(member)) for member in system.members]
        self._log_priors = [math.log(max(weight, 1e-300)) for weight in system.weights.tolist()]

    @property
    def weights(self) -> Array:
        """The weight of each model in the next forecast, of shape (len(models),)."""
        return self._system.weights.copy() if self._state is None else np.array(self._weights(self._state))

    # The weights.

    def _log_weights(self, mix: Mix) -> list[float]:
        """But for a constant."""
        return [
            prior + score if active else -math.inf
            for prior, score, active in zip(self._log_priors, mix.scores, mix.active, strict=True)
        ]

    def _weights(self, mix: Mix) -> list[float]:
        logs = self._log_weights(mix)
        total = _log_sum(logs)
        return [math.exp(log - total) for log in logs]

    def _weigh(self, mix: Mix, y: float, logps: Sequence[float], compare: bool) -> float:
        """Returns the mixture's log density, given the members'. If they `compare`, the weights learn from them."""
        if y != y:
            return 0.0
        logs = self._log_weights(mix)
        logp = _log_sum([log + own for log, own in zip(logs, logps, strict=True)]) - _log_sum(logs)
        mix.active = [own > _SKIPPED for own in logps]
        if not logp > -math.inf:  # only members that had no weight can take the value
            logp = _log_sum([prior + own for prior, own in zip(self._log_priors, logps, strict=True)])
        if compare and (forgetting := self._system.forgetting):
            worst = min(own for own in logps if own > _SKIPPED)
            scores = [forgetting * score + max(own, worst) for score, own in zip(mix.scores, logps, strict=True)]
            highest = max(scores)
            mix.scores = [score - highest for score in scores]
        if y < mix.lower:
            mix.lower = -math.inf
        if mix.whole and y % 1:
            mix.whole = False
        return logp

    def _can_compare(self, mix: Mix, step: Step) -> bool:
        """Whether every member has a proper forecast of this step. A diffuse one has no density."""
        if not (self._system.forgetting and mix.diffuse):
            return True
        pairs = list(zip(self._members, mix.members, strict=True))
        mix.diffuse = any(np.isinf(member.moments(state)[1]).any() for member, state in pairs)
        return not mix.diffuse or all(np.isfinite(m.forecast(state, step.rows()).var).all() for m, state in pairs)

    # One observation.

    def _start(self, step: Step) -> Mix:
        system, count = self._system, len(self._members)
        states = [member.start(step) for member in self._members]
        return Mix(states, [0.0] * count, [True] * count, system.lower, system.whole)

    def _advance(self, state: Mix, y: Array, step: Step) -> tuple[Mix, float]:
        mix, moved, logps = replace(state), [], []
        compare = self._can_compare(mix, step)
        for member, own in zip(self._members, state.members, strict=True):
            try:
                member.system.check_observation(y, step)
                after, logp = member.advance(own, y, step)
            except DataError:
                logp = _SKIPPED
            moved.append(after if logp > _SKIPPED else member.advance(own, _MISSING, step)[0])
            logps.append(logp if logp > _SKIPPED else _SKIPPED)
        if max(logps) == _SKIPPED:
            raise DataError("y is impossible under every model of the average, or so large that its density overflows")
        mix.members = moved
        return mix, self._weigh(mix, y.item(), logps, compare)

    def _take(self, y: Array, step: Step) -> float:
        if self._state is None or step.dt != 1:  # a member may refuse such a move, and then none must have made it
            return super()._take(y, step)
        mix = self._state
        compare = self._can_compare(mix, step)
        for member, own in zip(self._members, mix.members, strict=True):
            member.holding(own)
        logps = self._finish([math.nan] * len(self._members), y, step)
        if not self._system.inputs and not (self._system.forgetting and mix.diffuse):
            self._shortcut, self._outlook = self._take_plain, self._next_moments
        return self._weigh(mix, y.item(), logps, compare)

    def _take_plain(self, y: float) -> float:
        """The shortcut: each member takes y by its own, if it has one that will."""
        with self._lock:
            assert self._index is not None
            if math.isinf(y):
                return math.nan
            logps = [math.nan if (take := member.shortcut) is None else take(y) for member in self._members]
            if math.isnan(sum(logps)):
                step = Step(self._index + 1, 1.0, {}, self._steps, self._timeline)
                logps = self._finish(logps, np.array([y], float), step)
            return self._weigh(self._current, float(y), logps, True)

    def _next_moments(self) -> tuple[float, float]:
        """The mean and variance of the next value; the variance is NaN if some member cannot tell them at once."""
        mix, moments = self._current, []
        for member, weight in zip(self._members, self._weights(mix), strict=True):
            moments.append((weight, *(outlook() if (outlook := member.outlook) else (math.nan, math.nan))))
        mean = sum(weight * own for weight, own, _ in moments)
        return max(mean, mix.lower), sum(weight * (var + (own - mean) * (own - mean)) for weight, own, var in moments)

    def _finish(self, logps: list[float], y: Array, step: Step) -> list[float]:
        """Gives y to the members whose log density is NaN. If every member refuses it, nothing has changed."""
        refusal = None
        for j, member in enumerate(self._members):
            if logps[j] != logps[j]:
                try:
                    member.system.check_observation(y, step)
                    logps[j] = member.accept(y, step)
                except DataError as error:
                    logps[j], refusal = _SKIPPED, error
        if refusal is not None and max(logps) == _SKIPPED:
            raise refusal
        for member, logp in zip(self._members, logps, strict=True):
            if logp == _SKIPPED:
                member.accept(_MISSING, step)
        self._current.members = [member.state for member in self._members]
        return logps

    # Many observations.

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        out.details["weights"] = np.full((len(out.logp), len(self._members)), np.nan)
        start = 0
        while start < len(y):
            learns_singly = self._system.forgetting and (self._state is None or self._state.diffuse)
            stop = start + 1 if learns_singly else min(start + _BLOCK, len(y)) if out.level else len(y)
            if learns_singly or not self._take_block(y, rows, out, start, stop):
                for i in range(start, stop):
                    self._take_row(y, rows, out, i)
                    yield i + 1
            yield (start := stop)

    def _take_row(self, y: Array, rows: Rows, out: RunOutput, i: int) -> None:
        if out.level:
            out.keep_forecast(i, self._forecast(self._state_at(rows.step(i)), rows.part(i, i + 1)))
        out.logp[i] = super()._take(y[i].copy(), rows.step(i))
        (out.mean[i], out.var[i]), out.details["weights"][i] = self._marginals(self._current), self.weights

    def _take_block(self, y: Array, rows: Rows, out: RunOutput, start: int, stop: int) -> bool:
        """Each member takes the rows in turn. Returns False, with the state as it was, if one of them cannot."""
        y, rows, n, system = y[start:stop], rows.part(start, stop), stop - start, self._system
        fresh, forecasts, outputs = self._state is None, list[Forecast](), []
        mix = self._start(rows.step(0)) if fresh else self._restore(self._export(self._current))
        for member, state in zip(self._members, mix.members, strict=True):
            size, seen = member.system.state_dim, system.seen_by(member.system, y, rows)
            own = ForecastReader(n, size, 1, lambda _, f: forecasts.append(f)) if out.level else RunOutput(n, size, 1)
            try:
                list(member.holding(state).take_many(seen, rows, own))
            except DataError:
                return False
            own.logp[np.isnan(seen[:, 0]) & ~np.isnan(y[:, 0])] = _SKIPPED
            outputs.append(own)
        mix.members, lower, whole = [member.state for member in self._members], mix.lower, mix.whole
        logps, weights = np.array([own.logp for own in outputs]).T, np.empty((n + 1, len(outputs)))
        weights[:] = self._weights(mix)
        if system.forgetting or not (all(mix.active) and logps.min() > _SKIPPED):
            for i, (value, row) in enumerate(zip(y[:, 0].tolist(), logps.tolist(), strict=True)):
                out.logp[start + i], weights[i + 1] = self._weigh(mix, value, row, True), self._weights(mix)
        else:
            out.logp[start:stop] = np.logaddexp.reduce(logps + self._log_priors, axis=1) * ~np.isnan(y[:, 0])
            mix.lower, mix.whole = -math.inf if (y < lower).any() else lower, whole and not (y % 1 > 0).any()
        if out.level:
            if len(forecasts) > len(outputs) or (lower, whole) != (mix.lower, mix.whole):
                return False
            out.keep_forecast(start, self._mixed(forecasts, weights[:-1].T, lower, whole))
        out.mean[start:stop] = np.hstack([own.mean for own in outputs])
        out.var[start:stop] = np.hstack([own.var for own in outputs])
        out.details["weights"][start:stop], self._state = weights[1:], mix
        return True

    # What is read from a state.

    def _moments(self, state: Mix) -> tuple[Array, Array]:
        parts = [member.moments(own) for member, own in zip(self._members, state.members, strict=True)]
        mean = np.concatenate([own for own, _ in parts])
        cov, at = np.zeros((len(mean), len(mean))), 0
        for _, block in parts:
            cov[at : at + len(block), at : at + len(block)] = block
            at += len(block)
        return mean, cov

    def _details(self, state: Mix) -> Mapping[str, float | Array]:
        return {"weights": np.array(self._weights(state))}

    def _forecast(self, state: Mix, rows: Rows) -> Forecast:
        parts = [member.forecast(own, rows) for member, own in zip(self._members, state.members, strict=True)]
        return self._mixed(parts, np.array(self._weights(state))[:, None], state.lower, state.whole)

    def _mixed(self, parts: Sequence[Forecast], weights: Array, lower: float, whole: bool) -> Forecast:
        return MixedForecast(parts, weights, lower, whole)

    def _export(self, state: Mix) -> Tree:
        members = [member.export(own) for member, own in zip(self._members, state.members, strict=True)]
        own = {"scores": np.array(state.scores), "active": np.array(state.active)}
        return own | {"members": members, "lower": state.lower, "whole": state.whole, "diffuse": state.diffuse}

    def _restore(self, saved: Tree) -> Mix:
        members = [member.restore(own) for member, own in zip(self._members, saved["members"], strict=True)]
        scores, active = saved["scores"].tolist(), saved["active"].tolist()
        if not (len(scores) == len(active) == len(members) and any(active) and math.isfinite(sum(scores))):
            raise ValueError("the weights do not fit the average")
        return Mix(members, scores, active, float(saved["lower"]), bool(saved["whole"]), bool(saved["diffuse"]))


def _log_sum(logs: Sequence[float]) -> float:
    """log Σ exp(logs)."""
    highest = max(logs)
    return highest + math.log(sum([math.exp(log - highest) for log in logs])) if highest > -math.inf else highest
