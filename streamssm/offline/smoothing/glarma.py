"""The likelihood and states of a GLARMA model. The past fixes each state, so smoothing adds nothing to filtering."""

from typing import cast

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch, Seed
from streamssm.models.systems.glarma import DIVERGES, GlarmaSystem
from streamssm.offline.smoothing.result import SmoothResult


def filtered(system: GlarmaSystem, values: Batch, series: Series) -> Array:
    """Each row's log density, Z and e."""
    found = system.advance(values, system.at_rest(), series.y, series.rows)
    if len(found) < len(series):
        raise DataError(DIVERGES, len(found))
    return found


class GlarmaStates(SmoothResult):
    """The `components` of the signal are "regression" and "z"; all variances are 0."""

    @property
    def _shares(self) -> dict[str | None, tuple[Array, Array]]:
        system = cast(GlarmaSystem, self._system)
        fixed, z = system.fixed(system.values(), self.series.rows), self.mean[:, 0]
        return {name: (share, np.zeros(len(z))) for name, share in [(None, fixed + z), ("regression", fixed), ("z", z)]}

    def _details(self) -> dict[str, Array]:
        return {"signal": self.signal}


def exact_loglik(system: GlarmaSystem, series: Series, n_draws: int | None, seed: Seed) -> tuple[float, float]:
    return filtered(system, system.values(), series)[:, 0].sum(), 0.0


def exact_smooth(system: GlarmaSystem, series: Series) -> GlarmaStates:
    found = filtered(system, system.values(), series)
    return GlarmaStates(system, series, found[:, 1:].copy(), np.zeros((len(found), 2, 2)), loglik=found[:, 0].sum())
