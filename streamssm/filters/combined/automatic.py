"""The filter that `offline.auto` leaves."""

from collections.abc import Sequence

import numpy as np

from streamssm.core.types import Array, FrequencyLike, Late, Tree
from streamssm.filters.combined.average import AverageFilter
from streamssm.filters.combined.forecasts import TransformedForecast
from streamssm.filters.forecasts.base import Forecast
from streamssm.models.base import BaseModel

_WIDE, _TOO_WIDE = 1.0, 2.0  # relative variances, between which a transformed model loses its weight


class AutoFilter(AverageFilter, tag="AutoFilter"):
    """An `AverageFilter` for which `offline.refit` runs `offline.auto` again, and so may choose other models.

    The mean of a log model grows exponentially with its variance, and that of a square root in proportion to it. So at
    the steps where such a forecast is too wide, as it is far ahead, its weight goes to the untransformed models.

    Parameters
    ----------
    model : Average
        Every parameter needs a value.
    choices : dict, optional
        The `period` and `holidays` for `auto`.
    history, freq, snap, late
        As for every `Filter`.

    Examples
    --------
    >>> import streamssm as ssm
    >>> f = ssm.offline.auto([3.5]).filter()
    >>> _ = f.run([4.5, 5.5, 6.5, 7.5, 8.5])
    >>> ssm.offline.refit(f).forecast().mean.round(1)
    array([9.5])
    """

    def __init__(
        self,
        model: BaseModel,
        *,
        choices: Tree | None = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
        late: Late = None,
    ) -> None:
        super().__init__(model, history=history, freq=freq, snap=snap, late=late)

    def _mixed(self, parts: Sequence[Forecast], weights: Array, lower: float, whole: bool) -> Forecast:
        bent = {j: part for j, part in enumerate(parts) if isinstance(part, TransformedForecast) and part.is_skewed}
        widths = {j: part.relative_var() for j, part in bent.items()}
        if len(bent) < len(parts) and any(width.max() > _WIDE for width in widths.values()):
            kept = weights * np.ones(len(parts[0].rows))
            for j, width in widths.items():
                kept[j] *= np.interp(width, [_WIDE, _TOO_WIDE], [1.0, 0.0])
            plain = [j for j in range(len(parts)) if j not in bent]
            shares = np.maximum(kept[plain], 1e-300)
            kept[plain] += (weights - kept).sum(axis=0) * (shares / shares.sum(axis=0))
            weights = kept
        return super()._mixed(parts, weights, lower, whole)
