"""The likelihood and states of a GLARMA model. The past fixes each state, so smoothing adds nothing to filtering."""

from typing import Any

import numpy as np

from streamssm.core.errors import DataError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.glarma.model import GLARMA
from streamssm.models.systems.glarma import DIVERGES
from streamssm.offline.smoothing.result import SmoothResult


def filtered(model: GLARMA, values: Batch, series: Series) -> Array:
    """Each row's log density, Z and e."""
    found = model._advance(values, model._at_rest(), series.y, series.rows)
    if len(found) < len(series):
        raise DataError(DIVERGES, len(found))
    return found


class GlarmaStates(SmoothResult):
    """The `components` of the signal are "regression" and "z"; all variances are 0."""

    @property
    def _shares(self) -> dict[str | None, tuple[Array, Array]]:
        fixed, z = self.model._fixed(self.model._values(), self._series.rows), self.mean[:, 0]
        return {name: (share, np.zeros(len(z))) for name, share in [(None, fixed + z), ("regression", fixed), ("z", z)]}

    def _details(self) -> dict[str, Array]:
        return {"signal": self.signal}


def exact_loglik(model: GLARMA, series: Series, n_draws: Any, seed: Any) -> tuple[float, float]:
    return filtered(model, model._values(), series)[:, 0].sum(), 0.0


def exact_smooth(model: GLARMA, series: Series) -> GlarmaStates:
    found = filtered(model, model._values(), series)
    return GlarmaStates(model, series, found[:, 1:].copy(), np.zeros((len(found), 2, 2)), loglik=found[:, 0].sum())
