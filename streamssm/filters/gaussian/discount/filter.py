"""The discount filter."""

import numbers
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np

from streamssm._jit.decorators import entry_point
from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import MAX_STEPPED_GAP, UNIT_ROW, Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late, Tree
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.family import Paths
from streamssm.filters.gaussian.discount import steps
from streamssm.filters.gaussian.discount.plan import Discounts, Plan, copied, own_fields
from streamssm.filters.gaussian.discount.student import StudentForecast, noise_mean, times
from streamssm.filters.gaussian.laplace.filter import REFUSED
from streamssm.filters.gaussian.laplace.mixture import MixtureForecast
from streamssm.filters.output import RunOutput
from streamssm.kernels.kalman.filtering import NO_ROWS, set_step
from streamssm.kernels.kalman.tables import Tables
from streamssm.kernels.kalman.workspace import Workspace, padded
from streamssm.models.base import BaseModel
from streamssm.models.families.compiled import LogDensity, compiled_density, pack
from streamssm.models.matrices import noise_factor
from streamssm.models.systems.tables import chunks, system_tables

Matrices = tuple[Tables, Array, Array, Array]  # the tables, each row's number of moves and their length; the family's


@cache
def _compiled_update() -> Callable[[Array, float], float]:
    return entry_point(steps.update_scalar, np.empty((2, 2)), 0.0)


@cache
def _compiled_count_update(density: LogDensity) -> Callable[..., float]:
    """The machine code itself: finding a density's type would take as long as the update."""
    return entry_point(steps.update_count, np.empty((2, 2)), density, np.empty(1), 0.0)


class DiscountFilter(Filter[Array], tag="DiscountFilter"):
    """A filter that needs no variances (West and Harrison 1997), for Gaussian data and for counts.

    At each step a component keeps the share `discount` of its precision, so it remembers about 1 / (1 - discount)
    observations; its own variance is not read. A Gaussian noise variance is learnt, and forecasts are Student's t.

    Parameters
    ----------
    model : model
        A sum of components for one series, with a Gaussian family or one for counts.
    discount : float, "auto" or mapping, optional
        One number from 0.01 to 1, or one for each component by name. By default levels and trends have 0.95, and
        seasons and coefficients 0.98. With "auto", or a list of candidates in the mapping, the candidates run side by
        side, and results are those of the likeliest so far.
    variance_discount : float, default 1
        A value from 0.8 to below 1 lets the noise variance drift.
    history : int or "all", default 0
        How many of the latest observations to keep.
    freq : str, timedelta or number, optional
        The length of a step. By default it is read from the first dates.
    snap : bool, optional
        Whether to round times to the nearest step, as for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.DiscountFilter(ssm.Model(ssm.Level()), discount="auto")
    >>> out = f.run(ssm.datasets.nile().y)
    >>> f.discounts, round(f.noise_var)
    ({'level': 0.7}, 14728)
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        discount: Discounts = None,
        variance_discount: float = 1.0,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        self._plan = plan = Plan(self._bound, self._blank_step().rows().with_dt(UNIT_ROW.dt))
        self._system, self._discounts = plan.system, plan.discounts(discount)
        self._gaussian, self._density = plan.system.is_gaussian, compiled_density(plan.system.obs)
        if not isinstance(variance_discount, numbers.Real) or not 0.8 <= float(variance_discount) <= 1:
            raise ModelError(f"variance_discount must be a number from 0.8 to 1, not {variance_discount!r}")
        if variance_discount < 1 and not self._gaussian:
            raise ModelError("counts have no noise variance, so they take no variance_discount")
        self._variance_discount: float = float(variance_discount)
        self._stride: int = padded(max(plan.system.state_dim, 1))
        varies = plan.system.inputs or plan.system.measure_varies
        self._regular: Matrices | None = None if varies else self._matrices(UNIT_ROW)

    @property
    def discounts(self) -> dict[str, float]:
        """Each component's discount: of several candidates, the likeliest so far."""
        chosen = self._discounts[0 if self._state is None else steps.likeliest(self._state)]
        return dict(zip(self._plan.parts, chosen.tolist(), strict=True))

    @property
    def noise_var(self) -> float:
        """The posterior mean of a Gaussian family's variance; infinite until three forecast errors have been seen."""
        if not self._gaussian:
            raise AttributeError("counts have no noise variance")
        return float(self._chosen(self._current)[1])

    def _update_count(self, candidates: Array, y: float) -> float:
        assert self._regular
        with self._lock:  # another thread may have withdrawn the shortcut meanwhile
            if self._shortcut is None or (y == y and not self._system.admits(float(y))):
                return np.nan
            return _compiled_count_update(self._density)(candidates, self._density, self._regular[3][0], float(y))

    def _matrices(self, rows: Rows) -> Matrices:
        """A gap is crossed in equal moves of at most one step."""
        system, plan, pieces = self._system, self._plan, np.ceil(rows.dt).clip(1, MAX_STEPPED_GAP + 1)
        dt = np.where(pieces > MAX_STEPPED_GAP, np.nan, rows.dt / pieces)
        noise = np.full((1, 1, 1), float(self._gaussian))
        tables = system_tables(system, plan.values, rows.with_dt(np.nan_to_num(dt)), noise)
        kept = np.outer(~plan.discounted, ~plan.discounted) / (plan.unit or 1.0)
        arguments = pack(system.obs, system.obs_arguments(plan.values, rows))
        return tables._replace(cov=tables.cov * kept), pieces.astype(np.int64), dt, arguments

    def _run(self, state: Array, y: Array, rows: Rows, *outputs: Array) -> tuple[Array, Array]:
        """The state after as many of the rows as it can take, and their report."""
        regular = self._regular if len(rows) == 1 and rows.dt[0] == 1 else None
        tables, pieces, dt, arguments = regular or self._matrices(rows)
        done = len(y) if regular or pieces.max() <= MAX_STEPPED_GAP else int(np.isnan(dt).argmax())
        report = np.empty((len(y), steps.PER_ROW))
        while True:
            new, wanted = copied(state), done
            done = steps.run(new, tuple(tables), y[:done], pieces, dt, self._density, arguments, *outputs, report)
            if done == wanted:
                return new, report[:done]

    def _start(self, step: Step) -> Array:
        return self._plan.candidates(self._plan.start(step.rows()), self._discounts, self._variance_discount)

    def _advance(self, state: Array, y: Array, step: Step) -> tuple[Array, float]:
        logp = np.empty(1)
        state, report = self._run(state, y[None], step.rows(), logp, NO_ROWS, NO_ROWS)
        if not len(report):
            raise _refusal(step)
        return state, logp.item()

    def _take(self, y: Array, step: Step) -> float:
        logp = super()._take(y, step)
        if self._regular and len(self._current) == 1:
            set_step(self._current[0], tuple(self._regular[0]))
            self._shortcut = partial(_compiled_update() if self._gaussian else self._update_count, self._current)
        return logp

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        for name in self._details(self._state_at(rows.step(0))) if len(rows) else ():
            out.details[name] = np.full(len(rows), np.nan)
        for start, stop in chunks(self._system, len(rows)):
            part = slice(start, stop)
            outputs = out.logp[part], out.mean[part], out.var[part]
            state, report = self._run(self._state_at(rows.step(0)), y[part], rows.part(start, stop), *outputs)
            done = slice(start, start + len(report))
            if len(report):
                if self._gaussian:
                    out.var[done] = times(out.var[done], report[:, 4:5])
                for name, values in self._named(report[:, 4], report[:, 5].astype(int)).items():
                    out.details[name][done] = values
                if out.level:
                    out.keep_forecast(start, self._law(report, rows.part(start, done.stop)))
                self._state = state
                yield done.stop
            if done.stop < stop:
                raise _refusal(rows.step(done.stop))

    def _named(self, noise_var: Array, choice: Array | int) -> dict[str, Array]:
        details = {"noise_var": noise_var} if self._gaussian else {}
        for name, column in zip(self._plan.parts, self._discounts.T, strict=True):
            if column.min() < column.max():
                details[f"{name}.discount"] = column[choice]
        return details

    def _details(self, state: Array) -> dict[str, Array]:
        return self._named(self._chosen(state)[1], steps.likeliest(state))

    def _workspace(self, candidate: Array) -> Workspace:
        return Workspace(self._system.state_dim, 1, content=candidate[: -steps.own_size(self._stride)])

    def _chosen(self, state: Array) -> tuple[Workspace, Array]:
        """The likeliest candidate's state, and the unit of its covariances."""
        best = steps.likeliest(state)
        own = own_fields(state, self._stride)[0][best]
        return self._workspace(state[best]), noise_mean(own[steps.DF], own[steps.TOTAL]) if self._gaussian else _ONE

    def _mean(self, state: Array) -> Array:
        return self._workspace(state[steps.likeliest(state)]).mean

    def _moments(self, state: Array) -> tuple[Array, Array]:
        work, unit = self._chosen(state)
        return work.mean, times(work.cov(), unit)

    def _law(self, report: Array, rows: Rows, paths: Paths | None = None) -> Forecast:
        mean, var, df, total = report.T[:4, :, None]
        if self._gaussian:
            return StudentForecast(mean, var + 1, df, total, rows, paths)
        p = self._system.obs_arguments(self._plan.values, rows)
        return MixtureForecast(self._system.obs, p, mean, var, rows, paths)

    def _forecast(self, state: Array, rows: Rows) -> Forecast:
        best, reports = steps.likeliest(state), []
        state = origin = copied(state[best : best + 1])
        for start, stop in chunks(self._system, len(rows)):
            missing, logp = np.full((stop - start, 1), np.nan), np.empty(stop - start)
            state, report = self._run(state, missing, rows.part(start, stop), logp, NO_ROWS, NO_ROWS)
            if start + len(report) < stop:
                raise _refusal(rows.step(start + len(report)), "the forecast overflows")
            reports.append(report)
        return self._law(np.concatenate(reports), rows, partial(self._paths, origin, state, rows))

    def _paths(self, origin: Array, end: Array, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        """Every step ahead adds the same drift, which the state at the `end` of the forecast still holds."""
        work, (own, fields), m = self._workspace(origin[0]), own_fields(end, self._stride), self._system.state_dim
        sd = np.sqrt(own[0, steps.TOTAL] / rng.chisquare(own[0, steps.DF], n)) if self._gaussian else 1.0

        def noise(cov: Array) -> Array:
            return sd * (noise_factor(cov[..., None])[..., 0] @ rng.standard_normal((m, n)))

        cloud, paths = work.mean[:, None] + noise(work.finite_cov()), np.empty((n, len(rows), 1))
        for t in range(len(rows)):
            row = rows.part(t, t + 1)
            tables, pieces, dt, _ = self._matrices(row)
            cov = tables.cov[0] + dt[0] * fields[0, steps.DRIFT :][:m, :m]
            for _ in range(pieces[0] if dt[0] else 0):
                cloud = tables.transition[0] @ cloud + tables.intercept[0][:, None] + noise(cov)
            signal = tables.design[0] @ cloud + tables.offset[0]
            p = self._system.obs_arguments(self._plan.values, row)
            paths[:, t] = (rng.normal(signal, sd) if self._gaussian else self._system.obs.sample(signal, p, rng)).T
        return paths

    def _export(self, state: Array) -> Tree:
        own, fields = own_fields(state, self._stride)
        m = self._system.state_dim
        return {
            "states": [self._workspace(candidate).export() for candidate in state],
            "numbers": own[:, : steps.FRESH + 1].copy(),
            "drift": fields[:, steps.ACTIVE : steps.DRIFT + m, :m].copy(),
        }

    def _restore(self, saved: Tree) -> Array:
        m, count = self._system.state_dim, len(self._discounts)
        if (saved["numbers"].shape, saved["drift"].shape) != ((count, steps.FRESH + 1), (count, m + 1, m)):
            raise ValueError("the state does not fit the model and its discounts")
        state = self._plan.candidates(Workspace(m, 1), self._discounts, self._variance_discount)
        for candidate, exported in zip(state, saved["states"], strict=True):
            work = Workspace.restored(m, 1, exported)
            candidate[: len(work.buffer)] = work.buffer
        own, fields = own_fields(state, self._stride)
        own[:, : steps.FRESH + 1], fields[:, steps.ACTIVE : steps.DRIFT + m, :m] = saved["numbers"], saved["drift"]
        return state


_ONE = np.array(1.0)


def _refusal(step: Step, reason: str = REFUSED) -> DataError:
    next(step.split(), None)  # raises if the gap is too long
    return DataError(reason)
