"""What `mcmc` returns."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamssm.core.aliases import keyed
from streamssm.core.series import Series, frame
from streamssm.core.tabulation import number, table
from streamssm.core.types import Array
from streamssm.filters.learning.posterior import Posterior
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import System
from streamssm.offline.sampling.convergence import effective_size, r_hat

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

MOST_R_HAT, LEAST_ESS = 1.05, 50
_COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%", "ess", "r_hat")


class Drawn(NamedTuple):
    """One chain's output. `extras` has what the plan's `extra` gave at each draw."""

    draws: dict[str, Array]
    extras: list[object]
    acceptance: float | None
    n_particles: int | None
    regime_counts: Array | None = None


class MCMCResult:
    """Draws from the posterior, as `mcmc` returns them.

    Attributes
    ----------
    draws : dict of arrays
        Each unknown's draws, of shape (chain, draw) followed by the parameter's own shape.
    states : array of shape (chain, draw, n, state_dim) or None
        The paths, if they were asked for.
    regime_probs : array of shape (n, n_regimes) or None
        For a `Switching` model, the share of the draws in which each regime holds at each row.
    series : Series
        The observations, with their inputs and times.
    method, seed, warmup : str, int and int
        The sampler that ran, its seed, and the number of sweeps that it discarded.
    acceptance, n_particles : arrays of shape (chain,) or None
        Each chain's share of Metropolis steps that moved, and the size of its particle filter, where it has them.

    Examples
    --------
    >>> import streamssm as ssm
    >>> from scipy import stats
    >>> model = ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=stats.invgamma(5, scale=4)))
    >>> result = ssm.offline.mcmc(model, [1.0, 2.0, 1.5], n_draws=200, seed=1)
    >>> result.method, result.converged
    ('pmmh', True)
    """

    def __init__(
        self, system: System, series: Series, method: str, seed: int, warmup: int, chains: list[Drawn]
    ) -> None:
        self._system, self.series = system, series
        self.method, self.seed, self.warmup = method, seed, warmup
        self.draws: dict[str, Array] = {name: np.array([c.draws[name] for c in chains]) for name in system.free}
        self.states: Array | None = np.array([c.extras for c in chains]) if chains[0].extras else None
        counts = [c.regime_counts for c in chains if c.regime_counts is not None]
        self.regime_probs: Array | None = np.sum(counts, axis=0) / np.sum(counts, axis=(0, 2))[0] if counts else None
        self.acceptance, self.n_particles = (
            None if getattr(chains[0], name) is None else np.array([getattr(c, name) for c in chains])
            for name in ("acceptance", "n_particles")
        )

    @property
    def params(self) -> dict[str, Posterior]:
        """Each unknown's posterior over all chains, with `.mean`, `.sd`, `.quantile(q)` and `.interval()`."""
        pooled = {name: np.moveaxis(np.concatenate(draws), 0, -1) for name, draws in self.draws.items()}
        return {name: Posterior(v, np.full(v.shape[-1], 1 / v.shape[-1])) for name, v in pooled.items()}

    @cached_property
    def model(self) -> BaseModel:
        """The model with the posterior means as current values."""
        return self._system.model.with_params({name: posterior.mean for name, posterior in self.params.items()})

    @cached_property
    def r_hat(self) -> dict[str, float | Array]:
        """Near 1 if the chains, and the halves of each, agree; NaN for an entry that is not estimated."""
        return self._for_entries(r_hat)

    @cached_property
    def ess(self) -> dict[str, float | Array]:
        """How many independent draws all the chains together are worth."""
        return self._for_entries(effective_size)

    @property
    def converged(self) -> bool:
        """Whether every R-hat is at most 1.05, and every effective size at least 50."""
        return all(row[-1] <= MOST_R_HAT and row[-2] >= LEAST_ESS for row in self._rows.values())

    def _entries(self) -> Iterator[tuple[str, tuple[int, ...], Array]]:
        for name, draws in self.draws.items():
            for place in map(tuple, np.argwhere(self._system.parameters[name].transform.entries).tolist()):
                yield name, place, np.moveaxis(draws, (0, 1), (-2, -1))[place]

    def _for_entries(self, measure: Callable[[Array], float]) -> dict[str, float | Array]:
        found = {name: np.full(draws.shape[2:], np.nan) for name, draws in self.draws.items()}
        for name, place, draws in self._entries():
            found[name][place] = measure(draws)
        return {name: values if values.ndim else float(values) for name, values in found.items()}

    @property
    def entries(self) -> dict[str, Array]:
        """The draws (chain, draw) of each number that is estimated, under its name in the summary."""
        return keyed(self._system.entry_labels(self.draws), (draws for _, _, draws in self._entries()))

    @cached_property
    def _rows(self) -> dict[str, list[float]]:
        rows = {}
        for label, (name, place, draws) in zip(self.entries, self._entries(), strict=True):
            quality = [np.asarray(measure[name])[place] for measure in (self.ess, self.r_hat)]
            rows[label] = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.5, 0.975]), *quality]
        return rows

    def summary(self) -> str:
        """A table of each parameter's mean, sd, quantiles, effective sample size and R-hat."""
        chains, draws = next(iter(self.draws.values())).shape[:2]
        body = [
            [label, *(number(value, 4) for value in row[:-2]), f"{row[-2]:.0f}", f"{row[-1]:.3f}"]
            for label, row in self._rows.items()
        ]
        lines = [
            f"{self.method}: {chains} x {draws:,} draws after {self.warmup:,} of warm-up, {len(self.series):,} rows",
            table([["parameter", *_COLUMNS], *body]),
        ]
        if self.series.dropped:
            lines.append(f"The stream's first {self.series.dropped:,} observations were no longer in the history.")
        if not self.converged:
            lines.append("The chains have not converged: take more draws, or try another method.")
        return "\n".join(lines)

    def to_pandas(self) -> "pd.DataFrame":
        """The summary's table as a data frame."""
        columns = dict(zip(_COLUMNS, np.array(list(self._rows.values())).T, strict=True))
        return frame(columns, list(self._rows), labels=self._system.entry_labels(self.draws), index_name="parameter")

    def to_datatree(self) -> "xr.DataTree":
        """An `xarray.DataTree` with the groups `posterior` and `observed_data`, which ArviZ reads."""
        from streamssm.offline.sampling.datatree import posterior_tree  # xarray is optional

        return posterior_tree(
            self.draws, self.states, self._system.shown_states(self.series.names), self.series, self.method
        )

    def __repr__(self) -> str:
        return self.summary()
