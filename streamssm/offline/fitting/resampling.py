"""The bootstrap: the spread of the estimates over series made from the fitted model."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.errors import ConvergenceWarning, ModelError
from streamssm.core.series import Series, frame
from streamssm.core.types import Array, Seed
from streamssm.core.values import whole_number
from streamssm.offline.fitting.estimator import Estimator
from streamssm.offline.fitting.space import Space, Values
from streamssm.offline.parallel import parallel_map

if TYPE_CHECKING:
    import pandas as pd


class Bootstrap:
    """The estimates from series that were made from a fitted model.

    `se`, `bias`, `corrected` and `interval` map names to values shaped as the parameters, and rest on the replicates
    that converged.

    Attributes
    ----------
    draws : dict of arrays
        Each replicate's estimate of each parameter, of shape (n, *shape).
    converged : boolean array of shape (n,)
    params : dict
        The original estimates.
    kind : str
        How the series were made.

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = ssm.offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y)
    >>> result.bootstrap(5, seed=0, n_jobs=1).draws["level.var"].shape
    (5,)
    """

    def __init__(self, fit: Estimator, kind: str, draws: dict[str, Array], converged: Array) -> None:
        self.kind, self.draws, self.converged = kind, draws, converged
        self.params = {name: value if value.ndim else float(value) for name, value in fit.values.items()}
        self._system = fit.given

    def _each(self, statistic: Callable[[Array, float | Array], Array]) -> dict[str, float | Array]:
        found = {name: statistic(draws[self.converged], self.params[name]) for name, draws in self.draws.items()}
        return {name: value if np.ndim(value) else float(value) for name, value in found.items()}

    @property
    def se(self) -> dict[str, float | Array]:
        """The standard deviation of the draws."""
        return self._each(lambda draws, _: draws.std(axis=0, ddof=1))

    @property
    def bias(self) -> dict[str, float | Array]:
        """Their mean less the estimate."""
        return self._each(lambda draws, estimate: draws.mean(axis=0) - estimate)

    @property
    def corrected(self) -> dict[str, float | Array]:
        """The estimate less its bias; near a limit it may lie beyond it."""
        return self._each(lambda draws, estimate: 2 * estimate - draws.mean(axis=0))

    def interval(self, level: float = 0.95) -> dict[str, float | Array]:
        """Each parameter's percentile interval, with the two ends along the first axis.

        Parameters
        ----------
        level : float, default 0.95
            Its probability.
        """
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}")
        return self._each(lambda draws, _: np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0))

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame with a row for each replicate."""
        space = Space(self._system)
        entries = space.entries({name: np.moveaxis(draws, 0, -1) for name, draws in self.draws.items()})
        columns = dict(zip(space.labels, entries, strict=True)) | {"converged": self.converged}
        return frame(columns, np.arange(len(self.converged)), labels=space.labels, index_name="replicate")

    def __repr__(self) -> str:
        return f"<Bootstrap ({self.kind}) of {len(self.converged)} replicates, {self.converged.sum()} converged>"


def bootstrap(
    fit: Estimator, n: int, seed: Seed, kind: str | None, n_jobs: int | None, options: dict[str, int]
) -> Bootstrap:
    n, kinds = whole_number(n, "n", 2, ValueError), fit.settings.kind.resamplings
    if not kinds:
        raise ModelError(f"there is no bootstrap of {fit.given.description}")
    kind = kinds[0] if kind is None else kind
    if kind not in kinds:
        raise ModelError(f"this fit has no {kind!r} bootstrap; it has {', '.join(map(repr, kinds))}")
    if not fit.values:
        raise ModelError("the model has no unknown parameter, so there is nothing to bootstrap")
    seeds = np.random.default_rng(seed).integers(2**63, size=n).tolist()
    found = parallel_map(partial(_replicates, fit, kind, options), seeds, n_jobs)
    converged = np.array([succeeded for _, succeeded in found])
    if converged.sum() < 2:
        raise ModelError(f"only {converged.sum()} of the {n} bootstrap fits converged")
    if not converged.all():
        message = f"{n - converged.sum()} of the {n} bootstrap fits did not converge, and are left out of its figures"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return Bootstrap(fit, kind, {name: np.array([v[name] for v, _ in found]) for name in fit.values}, converged)


def _replicates(fit: Estimator, kind: str, options: dict[str, int], seeds: list[int]) -> list[tuple[Values, bool]]:
    source, found = fit.objective(), []
    for seed in seeds:
        y = np.ascontiguousarray(source.resample(kind, np.random.default_rng(seed), **options))
        estimate = fit.again(Series(y, fit.series.rows), False)
        found.append((estimate.values, not estimate.failure))
    return found
