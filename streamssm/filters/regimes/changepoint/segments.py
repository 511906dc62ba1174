"""A model of one segment, in the form that the kernels read."""

import math
from typing import Protocol, cast

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.priors import Prior
from streamssm.core.rows import MAX_STEPPED_GAP, ONE, UNIT_ROW, Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.regimes.changepoint.runs import Tables
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.families.gaussian import GAUSSIAN
from streamssm.models.families.student_t import STUDENT_T
from streamssm.models.matrices import apply, sandwich
from streamssm.models.methods import concrete_as, filters_for
from streamssm.models.systems.base import System
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.tables import by_row, checked_start
from streamssm.models.transforms import Box

MAX_NUMBERS = 50_000_000
_TAIL = 1e-9  # of a variance's prior, left off each end of its grid
_SPACING, _FEWEST_NODES, _WIDEST = 0.35, 16, 40.0  # in the log of the variance
_FORGOTTEN = 50.0  # nats


class ScalarPrior(Prior, Protocol):
    def ppf(self, q: float, /) -> float: ...

    def isf(self, q: float, /) -> float: ...


def variance_grid(prior: ScalarPrior, least: float, most: float) -> tuple[Array, Array]:
    """Variances evenly spaced in their logarithm, and the log prior mass of each."""
    with np.errstate(all="ignore"):
        low, high = np.log(np.clip([prior.ppf(_TAIL), prior.isf(_TAIL)], max(least, 1e-300), min(most, 1e300)))
        if high - low > _WIDEST:  # a vague prior: keep the stretch where its density is highest
            wide = np.linspace(low, high, 2_000)
            peak = wide[np.nanargmax(prior.logpdf(np.exp(wide)) + wide)]
            low = np.clip(peak - _WIDEST / 2, low, high - _WIDEST)
            high = low + _WIDEST
        count = max(math.ceil((high - low) / _SPACING - 1e-6), _FEWEST_NODES)
        logs = low + (high - low) * (np.arange(count) + 0.5) / count
        log_mass = prior.logpdf(np.exp(logs)) + logs
    return np.exp(logs), log_mass - np.logaddexp.reduce(log_mass)


class Segments:
    """Segments of a system, each of which ends at any step with probability `hazard`.

    Lane k of a run has `scales[k]` times the noise variance in `values`.
    """

    def __init__(self, given: System, hazard: float, max_runs: int) -> None:
        self.system = system = concrete_as(given, ComponentSystem, "ChangepointFilter")
        density = compiled_density(system.obs)
        if density is None or (system.signal_dim > 1 and density != GAUSSIAN) or system.size > system.state_dim:
            raise ModelError(
                f"ChangepointFilter cannot run this kind of {system.description[2:]}: it takes Gaussian noise that is "
                f"independent of the state's, or a built-in family of one signal; use {filters_for(system)}"
            )
        self.scales, self.log_prior = np.ones(1), np.zeros(1)
        self.learnt: str | None = None  # the name of the variance, if it has a prior
        variance = system.obs.declared["var"] if density in (GAUSSIAN, STUDENT_T) else None
        if variance is not None and variance.prior is not None:
            if system.signal_dim > 1 or not hasattr(variance.prior, "ppf"):
                raise ModelError(f"ChangepointFilter takes only a scalar prior on {variance.name}, for one signal")
            box = cast(Box, variance.transform)
            variances, log_mass = variance_grid(cast(ScalarPrior, variance.prior), box.low.item(), box.high.item())
            self.learnt = variance.name
            usual = variances[log_mass.argmax()]
            self.scales, self.log_prior = variances / usual, log_mass
            system = system.with_params({variance.name: usual})
        self.values = system.values()
        self.density, self.log_stay, self.width = density, math.log1p(-hazard), len(self.scales)
        m = system.state_dim
        self.shape = (1 + m + m * m, (max_runs + 1) * self.width)
        if math.prod(self.shape) > MAX_NUMBERS:
            raise ModelError(
                f"the runs would hold over {MAX_NUMBERS:,} numbers; lower max_runs or the number of states"
            )
        self.settings = (density, self.log_stay, self.log_prior, np.tile(self.scales, max_runs + 1))
        constant = not (system.inputs or system.measure_varies)
        self.regular = self.tables(UNIT_ROW) if constant else None

    def restart(self, rows: Rows) -> tuple[Array, Array]:
        """The mean and covariance of the state at each row, if a segment opens there."""
        system = self.system
        mean, cov, diffuse = system.initial_law(self.values, rows)
        if diffuse.any() or not np.isfinite(cov).all():
            checked_start(system, self.values, rows)
            raise ModelError(
                "ChangepointFilter draws each new segment's state from the model's start, which must be proper: give "
                "initial=(mean, cov), wide enough for the levels that may come. Without changes, use "
                f"{filters_for(system)}"
            )
        if system.initial_lag:
            transition, added, intercept = system.move(self.values, rows.with_dt(ONE))
            return apply(transition, mean) + intercept, sandwich(transition, cov) + added
        return mean, cov

    def tables(self, rows: Rows) -> tuple[Array, ...]:
        system, values, part = self.system, self.values, rows.dt % 1
        whole = _joined(*system.move(values, rows.with_dt(ONE)))
        fraction = _joined(*system.move(values, rows.with_dt(np.where(part, part, 1)))) if part.any() else whole
        mean, cov = self.restart(rows)
        restart = _joined(mean[None], cov.reshape(1, -1, cov.shape[-1]))[:, 0]
        if self.density == GAUSSIAN:
            arguments = by_row(system.noise(values, rows)).reshape(-1, system.signal_dim**2)
        else:
            arguments = pack(system.obs, self.arguments(rows))
        return tuple(Tables(whole, fraction, restart, _joined(*system.measure(values, rows)), arguments))

    def arguments(self, rows: Rows) -> Batch:
        return self.system.obs_arguments(self.values, rows)

    def stepped(self, dt: Array) -> Array:
        """The part of each gap that has to be stepped through: what came before it is as good as forgotten."""
        return np.minimum(dt, np.ceil(-_FORGOTTEN / self.log_stay) + dt % 1) if self.log_stay else dt


def too_long(dt: float) -> DataError:
    return DataError(
        f"a gap of {dt:g} steps is above the limit of {MAX_STEPPED_GAP:,} for so small a hazard; check the times"
    )


def _joined(*blocks: Array) -> Array:
    """Matrices and vectors with a last axis of 1 or n, side by side and with that axis first."""
    n = max(block.shape[-1] for block in blocks)
    columns = [block if block.ndim == 3 else block[:, None] for block in blocks]
    return by_row(np.concatenate([np.broadcast_to(block, (*block.shape[:2], n)) for block in columns], axis=1))
