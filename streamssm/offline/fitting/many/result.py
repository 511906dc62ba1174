"""What `fit_many` returns."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np

from streamssm.core.errors import DataError, FailedFitsWarning
from streamssm.core.series import Series, frame
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.clocks import joined_timeline
from streamssm.filters.banks.keys import Key, key_array
from streamssm.filters.banks.transfer import mark_fallbacks, restart
from streamssm.models.base import BaseModel
from streamssm.models.methods import cannot_run
from streamssm.models.systems.base import bind
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.many.fallback import fallback
from streamssm.offline.fitting.result import FitResult

if TYPE_CHECKING:
    import pandas as pd


class Fits(Mapping[Key, FitResult]):
    """What `fit_many` returns: a mapping from each key that was fitted to its `FitResult`, in the order given.

    Attributes
    ----------
    model : model
        The model that was given.
    failed : dict
        The reason for each key that has no fit.

    Examples
    --------
    >>> import warnings, streamssm as ssm
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fits = ssm.offline.fit_many(ssm.Model(ssm.Level()), {"nile": ssm.datasets.nile().y, "idle": [7.0] * 20})
    >>> list(fits), list(fits.failed)
    (['nile'], ['idle'])
    >>> forecast = fits.bank().forecast()
    >>> forecast.mean[:, 0].round(), forecast.fallback
    (array([798.,   7.]), array([False,  True]))
    """

    def __init__(
        self,
        model: BaseModel,
        fits: dict[Key, FitResult],
        failed: dict[Key, str],
        *,
        _keys: list[Key] | None = None,
        _unfitted: Mapping[Key, Series | None] | None = None,
    ) -> None:
        self.model, self._fits, self.failed = model, fits, failed
        self._keys = [*fits, *failed] if _keys is None else _keys
        self._unfitted = dict.fromkeys(failed) if _unfitted is None else _unfitted

    def __getitem__(self, key: Key) -> FitResult:
        if key in self.failed:
            raise KeyError(f"the fit of {key!r} failed: {self.failed[key]}")
        return self._fits[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def params(self) -> dict[str, Array]:
        """Each unknown's estimates, with the keys along the first axis."""
        return {name: self._stacked(name, [fit.params for fit in self.values()]) for name in self.model.free}

    def bank(self, *, history: int | str = 0, catch_up: bool = True) -> Bank:
        """A bank in which each key has its own estimates, and has taken its series.

        A key whose fit failed, as for a constant or a very short series, is marked in the bank's `fallback`. It has the
        variances and dynamics of the most central fit, around the mean of its own series. A key that comes later starts
        with the model's values or, if that lacks any, with those of the most central fit.

        Parameters
        ----------
        history : int or "all", default 0
            How many of each stream's latest observations the bank keeps.
        catch_up : bool, default True
            Whether the streams take their series. Otherwise they have the estimates alone.

        Returns
        -------
        Bank
        """
        system = bind(self.model)
        if not isinstance(system, LinearSystem):
            raise cannot_run(system, "Bank")
        if self and system.free:
            central = cast(LinearSystem, bind(central_model(self.model, self.params)))
        else:
            central = system.with_params({name: system.parameters[name].typical() for name in system.lacking})
        values: dict[Key, Mapping[str, object]] = {key: fit.params for key, fit in self.items()}
        series, shifts = {key: fit.series for key, fit in self.items()}, dict[Key, Array]()
        for key, own in self._unfitted.items():
            found = None if own is None or not _fits_clock(own, series) else fallback(central, own)
            values[key] = (central if found is None else found[0]).params
            if own is not None and found is not None:
                series[key], shifts[key] = own, found[1]
        clock = next((one.rows.timeline for one in series.values()), Timeline(snap=None))
        params = {name: self._stacked(name, [values[key] for key in self._keys]) for name in system.free}
        model = central.model if system.lacking else self.model
        bank = Bank(model, self._keys, params=params, history=history, freq=clock.freq, snap=clock.snap)
        if catch_up:
            restart(bank, list(series), {}, list(series.values()), shifts)
            if lost := [key for key in self._keys if key not in series]:
                reason = f"{len(lost)} series cannot be filtered either, so their streams start empty"
                warnings.warn(f"{reason}; the first is {lost[0]!r:.60}", FailedFitsWarning, stacklevel=2)
        mark_fallbacks(bank, list(self.failed))
        return bank

    def _stacked(self, name: str, each: Sequence[Mapping[str, object]]) -> Array:
        return np.array([own[name] for own in each], float).reshape(len(each), *bind(self.model).parameters[name].shape)

    def to_pandas(self) -> "pd.DataFrame":
        """A data frame by key: the estimates, `loglik`, `aic`, `bic`, `n_obs` and `converged`."""
        names = ("loglik", "aic", "bic", "n_obs", "converged")
        columns = self.params | {name: np.array([getattr(fit, name) for fit in self.values()]) for name in names}
        return frame(columns, key_array(list(self)), index_name="key", axes=bind(self.model).parameter_axes(None))

    def __repr__(self) -> str:
        unsettled = sum(not fit.converged for fit in self.values())
        return f"<Fits of {len(self)} series, of which {unsettled} did not converge; {len(self.failed)} more failed>"


def central_model(model: BaseModel, params: dict[str, Array]) -> BaseModel:
    """At the fit whose estimates rank nearest the middle. Medians taken apart need not form a valid model."""
    entries = np.hstack([values.reshape(len(values), -1) for values in params.values()])
    ranks = entries.argsort(axis=0, kind="stable").argsort(axis=0)
    central = abs(ranks - (len(ranks) - 1) / 2).sum(axis=1).argmin()
    return model.with_params({name: values[central] for name, values in params.items()})


def _fits_clock(own: Series, others: Mapping[Key, Series]) -> bool:
    try:
        joined_timeline(next(iter(others.values()), own).rows.timeline, own.rows.timeline)
    except DataError:
        return False
    return True
