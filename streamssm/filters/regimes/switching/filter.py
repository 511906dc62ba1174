"""The filter of a Markov chain of regimes."""

from collections.abc import Iterator
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.errors import DataError
from streamssm.core.rows import UNIT_ROW, Rows, Step
from streamssm.core.types import Array, FrequencyLike, Late, Seed
from streamssm.core.values import whole_number
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.forecasts.family import Paths
from streamssm.filters.output import RunOutput
from streamssm.filters.regimes.switching.collapsed import (
    METHODS,
    Passed,
    Runner,
    method_code,
    overall,
    with_gaps_filled,
)
from streamssm.filters.regimes.switching.families import density_of
from streamssm.filters.regimes.switching.forecast import regime_forecast
from streamssm.filters.regimes.switching.particles import branch_and_thin, by_regime, state_quantiles
from streamssm.kernels.kalman.mixtures import IMM, KIM
from streamssm.models.base import BaseModel
from streamssm.models.methods import require
from streamssm.models.regimes import (
    Belief,
    Regimes,
    RegimeTables,
    draw_regime_paths,
    regime_starts,
    regime_tables,
)
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.particles import Generator
from streamssm.particles._random import whole_seed

_CHUNK_NUMBERS = 500_000


class SwitchingFilter(Filter[Belief], tag="SwitchingFilter"):
    """Filters a model with regimes, and says which regime holds.

    The exact law has a Gaussian for every sequence of regimes, and each method keeps fewer. A regime with counts,
    volatility or another scalar family takes each observation as `LaplaceFilter` does. With no states, the model is a
    hidden Markov model, and every method but "particle" is exact.

    Parameters
    ----------
    model : Switching, or a Model with GaussianMixture noise
        The parts of a mixture are regimes without memory.
    method : {"kim", "imm", "single", "particle"}
        "kim" (Kim 1994) steps each regime's Gaussian through every regime, and collapses by the new regime. "imm" (Blom
        and Bar-Shalom 1988) mixes before the step, and so takes only one step a regime. "single" collapses to one
        Gaussian. "particle" keeps the sequences that matter, and is exact until there are more than `n_particles`.
    spread : bool, default True
        With "single", False leaves the spread of the means out of the covariance, as Shumway and Stoffer do.
    n_particles, seed : int, optional
        For "particle": the number of sequences, 200 by default, and the seed. The other methods ignore them.
    history, freq, snap
        As for `Filter`.
    late : number or duration, optional
        How late a row may arrive or be revised, as for `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> regimes = [ssm.Model(ssm.Level(0.1), ssm.Gaussian(var)) for var in (1, 100)]
    >>> f = ssm.SwitchingFilter(ssm.Switching(regimes, [[0.95, 0.05], [0.1, 0.9]]))
    >>> _ = f.run([0.3, -0.5, 0.1, 25.0])
    >>> f.regime_probs.round(3)
    array([0., 1.])
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        method: str = "kim",
        spread: bool = True,
        n_particles: int | None = None,
        seed: Seed = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)
        require(self._bound, "filter", "switching")
        if method not in (*METHODS, "particle"):
            raise ValueError(f"method must be 'kim', 'imm', 'single' or 'particle', not {method!r}")
        self._system = system = cast(Regimes, self._bound.concrete())
        self._values, self._method = system.values(), method
        self._code = method_code("kim" if method == "particle" else method, spread)
        if method == "particle":
            self._limit = whole_number(200 if n_particles is None else n_particles, "n_particles", 1, ValueError)
            self._options["seed"] = self._seed = whole_seed(seed)
        regimes = system.regimes if isinstance(system, SwitchingSystem) else [system]
        constant = not (system.inputs or any(regime.measure_varies for regime in regimes))
        self._regular = regime_tables(system, self._values, UNIT_ROW) if constant else None
        self._runner = Runner(len(self._start(self._blank_step()).parts), system.state_dim, system.obs_dim)
        for regime in regimes if isinstance(system, SwitchingSystem) else ():
            density_of(regime.obs)

    @property
    def regime_probs(self) -> Array:
        """The probability of each regime at the last observation, given the data so far."""
        return self._details(self._current)["regime_probs"]

    @property
    def particles(self) -> Array:
        """The mean (state_dim, n) of each Gaussian that is kept: one a particle, or else one a regime."""
        return self._current.mean.T.copy()

    @property
    def weights(self) -> Array:
        """Their probabilities, which sum to 1."""
        return self._current.parts[:, 0].copy()

    @property
    def ess(self) -> float:
        """The effective sample size of the weights."""
        return float(1 / np.square(self.weights).sum())

    def quantile(self, q: ArrayLike) -> Array:
        """Each state's quantile under the mixture, of shape (state_dim,).

        Parameters
        ----------
        q : float or array
            Probabilities from 0 to 1. The shape of an array comes first in the result's.
        """
        return state_quantiles(self._current, q)

    def _start(self, step: Step) -> Belief:
        return regime_starts(self._system, self._values, step.rows())

    def _matrices(self, step: Step) -> RegimeTables:
        return (step.dt == 1 and self._regular) or regime_tables(self._system, self._values, step.rows())

    def _advance(self, state: Belief, y: Array, step: Step) -> tuple[Belief, float]:
        if self._method == "particle":
            return self._advance_particles(state, y, step)
        if step.dt <= 1:
            passed = self._runner.run(self._matrices(step), self._code, state, y[None])
        else:
            passed = self._run(state, self._code, y[None], step.rows())[0]
        if passed.error:
            raise passed.error
        return passed.belief, passed.logp[-1]

    def _advance_particles(self, state: Belief, y: Array, step: Step) -> tuple[Belief, float]:
        values, rows, _ = self._filled(state, y[None], step.rows())
        for value, move, offset in zip(values, rows, Generator(self._seed, step.count).random(len(rows)), strict=True):
            system = self._matrices(move)
            stays = state.first or (system.memory and move.dt == 0)
            state, logp, _ = branch_and_thin(self._runner, system, state, value, stays, self._limit, offset)
        return state, logp

    def _filled(self, state: Belief, y: Array, rows: Rows) -> tuple[Array, Rows, Array]:
        try:
            return with_gaps_filled(self._system, y, rows, state.first)
        except DataError as error:
            raise error.at(None) from None

    def _run(self, state: Belief, code: int, y: Array, rows: Rows, keep: str = "") -> tuple[Passed, Array]:
        """The pass over these rows and the gaps between them, and the places of those rows that it took."""
        y, rows, places = self._filled(state, y, rows)
        passed = self._runner.run(regime_tables(self._system, self._values, rows), code, state, y, keep)
        return passed, places[places < len(passed.logp)]

    def _take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        if self._method == "particle":
            yield from super()._take_rows(y, rows, out)
            return
        runner, start = self._runner, 0
        probs = out.details["regime_probs"] = np.empty((len(y), runner.count))
        size = max(1, _CHUNK_NUMBERS // (runner.count * (runner.m + runner.p + runner.count)) ** 2)
        while start < len(y):
            # A row after a gap goes alone, so that its failure cannot leave the gap taken.
            stop = start + max(1, int(np.append(rows.dt[start : start + size] > 1, True).argmax()))
            state, keep = self._state_at(rows.step(start)), "states ahead" if out.level else "states"
            passed, places = self._run(state, self._code, y[start:stop], rows.part(start, stop), keep)
            if len(places):
                self._state, part = passed.belief, slice(start, start + len(places))
                parts, diffuse = runner.unpacked(passed.states[places])
                out.mean[part], cov = overall(parts, diffuse)
                out.logp[part], out.var[part], probs[part] = passed.logp[places], cov.diagonal(0, 1, 2), parts[..., 0]
                if out.level:
                    out.keep_forecast(part.start, self._law(passed.ahead[places], rows.part(part.start, part.stop)))
                yield part.stop
            if passed.error:
                raise passed.error
            start = stop

    def _moments(self, state: Belief) -> tuple[Array, Array]:
        return overall(state.parts, state.diffuse)

    def _details(self, state: Belief) -> dict[str, Array]:
        return {"regime_probs": np.bincount(state.regimes, state.parts[:, 0], self._runner.count)}

    def _law(self, ahead: Array, rows: Rows, paths: Paths | None = None) -> Forecast:
        return regime_forecast(self._system, self._values, ahead, rows, paths)

    def _forecast(self, state: Belief, rows: Rows) -> Forecast:
        runner, missing = self._runner, np.full((len(rows), self._runner.p), np.nan)
        start = by_regime(state, runner.count) if self._method == "particle" else state
        passed, places = self._run(start, KIM if self._code == KIM else IMM, missing, rows, "ahead")
        if passed.error:
            raise DataError(f"the forecast overflows {len(places) + 1} steps ahead")

        def paths(n: int, rng: np.random.Generator) -> Array:
            filled = self._filled(state, missing, rows)[1]
            system = regime_tables(self._system, self._values, filled)
            return draw_regime_paths(system, state, len(filled), n, rng)[3][:, places]

        return self._law(passed.ahead[places], rows, paths)

    def _export(self, state: Belief) -> dict[str, Array]:
        arrays = {"weights": state.parts[:, 0], "mean": state.mean, "cov": state.cov}
        return arrays | {"flat": state.diffuse, "regimes": state.regimes}

    def _restore(self, saved: dict[str, Array]) -> Belief:
        m, count, regimes = self._runner.m, self._runner.count, saved["regimes"].astype(np.int64)
        n = len(regimes) if self._method == "particle" else count
        shapes = {"weights": (n,), "mean": (n, m), "cov": (n, m, m), "flat": (m, m), "regimes": (n,)}
        if (
            any(saved[key].shape != shape for key, shape in shapes.items())
            or not 0 <= min(regimes) <= max(regimes) < count
        ):
            raise ValueError("the regimes' states do not fit the model")
        parts = np.column_stack([saved["weights"], saved["mean"], saved["cov"].reshape(n, m * m)]).astype(float)
        return Belief(parts, saved["flat"].astype(float), regimes, False)
