"""The filter that `offline.auto` leaves."""

from streamssm.core.types import FrequencyLike, Late, Tree
from streamssm.filters.combined.average import AverageFilter
from streamssm.models.base import BaseModel


class AutoFilter(AverageFilter, tag="AutoFilter"):
    """An `AverageFilter` for which `offline.refit` runs `offline.auto` again, and so may choose other models.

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
