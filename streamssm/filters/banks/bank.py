"""The bank."""

from collections.abc import Iterator, Mapping
from typing import Self

import numpy as np

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError
from streamssm.core.times import read_times
from streamssm.core.types import Array, FrequencyLike, Inputs, Json, Observation, Observations, Time, TimesLike, Tree
from streamssm.core.values import whole_number
from streamssm.filters.banks import clocks, states
from streamssm.filters.banks.batch import read_batch, take_skipping
from streamssm.filters.banks.forecast import BankForecast
from streamssm.filters.banks.keyed import KeyedStreams
from streamssm.filters.banks.keys import UNKNOWN, Key, Keys, KeysLike
from streamssm.filters.banks.labels import by_key
from streamssm.filters.banks.output import BankOutput, BankResult
from streamssm.filters.banks.params import in_key_order, read_params
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.checks import can_explode, check_mean
from streamssm.filters.series import MAX_HORIZON, new_timeline
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import bind

MAX_FORECASTS = 200_000_000  # keys times steps

KeyedObservations = Observations | Mapping[Key, Observation]
KeyedTimes = Time | TimesLike | Mapping[Key, Time] | None


def _with_largest(snapshot: Tree) -> Tree:
    """Version 1 did not keep each stream's largest value, so no forecast is judged by it."""
    streams = snapshot["streams"]
    if can_explode(bind(snapshot["model"])):
        streams = streams | {"largest": np.full(streams["last"].shape, np.inf)}
    return snapshot | {"streams": streams}


class Bank(Saveable, tag="Bank", migrations=[_with_largest]):
    """A filter of one model for each key, all updated at once: Kalman filters, or Laplace filters for other families.

    Each stream has its own clock. Every array that a bank returns is a copy, with the keys along its first axis in the
    order of `keys`. Values in a mapping, or in a pandas object that is indexed by keys, are matched by key. Calls from
    several threads take turns.

    Parameters
    ----------
    model : model
        A model with a linear Gaussian signal.
    keys : sequence or int, optional
        The first keys: text, numbers or tuples of them. A number n stands for 0 to n - 1.
    params : mapping or data frame, optional
        For a parameter's name, one value for each key, of shape (n_keys, ...).
    history : int or "all", default 0
        How many of each stream's latest observations to keep, for `offline.refit`.
    freq : str, timedelta or number, optional
        The length of a step, such as "5min". Dates always need it.
    snap : bool, optional
        Whether to round times to the nearest step, as for a filter.

    Examples
    --------
    >>> import streamssm as ssm
    >>> bank = ssm.Bank(ssm.Model(ssm.Level(var=1.0), ssm.Gaussian(var=1.0), initial=(0.0, 1.0)), ["a", "b"])
    >>> bank.update([1.0, None]).round(4)
    array([-1.5155,  0.    ])
    >>> logp = bank.update([2.0, 7.0, 3.0], keys=["a", "new", "a"])
    >>> bank.keys, bank.mean[:, 0].round(4)
    (['a', 'b', 'new'], array([2.3846, 0.    , 3.5   ]))
    >>> bank["a"].steps, bank.forecast(2).mean.shape
    (3, (3, 2))
    """

    def __init__(
        self,
        model: BaseModel,
        keys: KeysLike | None = (),
        *,
        params: Inputs = None,
        history: int | str = 0,
        freq: FrequencyLike = None,
        snap: bool | None = None,
    ) -> None:
        system, first = bind(model, "a bank"), Keys(() if keys is None else keys)
        own = {} if params is None else read_params(system, in_key_order(params, first.listed), len(first))
        self._keyed = KeyedStreams(system, new_timeline(system, freq, snap), first, own, history)

    def update(
        self,
        y: KeyedObservations,
        keys: KeysLike | None = None,
        inputs: Inputs = None,
        time: KeyedTimes = None,
        *,
        errors: str = "raise",
    ) -> Array:
        """Takes a batch of rows.

        Parameters
        ----------
        y : array of shape (n,) or (n, obs_dim), or mapping from key to observation
            NaN or None is missing. An array without `keys` has one row for each stream, in order.
        keys : sequence of length n, optional
            Each row's key. A repeated key takes its rows in order, an absent one does not advance, and an unknown one
            starts a stream.
        inputs : mapping or data frame, optional
            For each of the model's `input_names`, one value for all rows, one for each row, or one for each key.
        time : number or date, or one for each row or key, optional
            By default each row is one step after the last of its stream.
        errors : {"raise", "skip"}
            With "skip", a bad row gives NaN and changes nothing.

        Returns
        -------
        array of shape (n,)
            Each row's log p(y | its stream's past).

        Raises
        ------
        DataError
            At a bad row, whose position is its `index`. No row of the batch is taken.
        """
        with self._lock:
            plain = keys is None and time is None and errors in ("raise", "skip")
            if plain and type(y) is np.ndarray and (logp := self._keyed.step_all(y)) is not None:
                return logp
            return self._take(y, keys, inputs, time, errors, False, None).logp

    def run(
        self,
        y: KeyedObservations,
        keys: KeysLike | None = None,
        inputs: Inputs = None,
        time: KeyedTimes = None,
        *,
        errors: str = "raise",
        interval: float | None = None,
    ) -> BankResult:
        """Takes a batch of rows as `update` does, and returns each row's state too.

        Parameters
        ----------
        y, keys, inputs, time, errors
            As for `update`.
        interval : float, optional
            A probability, such as 0.95. The result then keeps the forecast that each row met, and its interval.

        Returns
        -------
        BankResult
        """
        with self._lock:
            out = self._take(y, keys, inputs, time, errors, True, interval)
            names = self._keyed.streams.timeline.names.columns
            return BankResult(out, self._keyed.system.shown_states(names), names)

    def forecast(
        self,
        horizon: int = 1,
        inputs: Inputs = None,
        *,
        time: Time | TimesLike | None = None,
        keys: KeysLike | None = None,
    ) -> BankForecast:
        """The law of each stream's next observations. Nothing changes.

        Parameters
        ----------
        horizon : int, default 1
            How many steps to look ahead.
        inputs : mapping or data frame, optional
            For each of the model's `input_names`, one value for all, or an array (horizon,) or (n_keys, horizon).
            Values that are labelled by keys, by dates or by both are matched by those labels.
        time : one time or several, optional
            The times to forecast for all keys, in place of each one's next `horizon` steps.
        keys : sequence, optional
            The streams to forecast; by default, all.

        Returns
        -------
        BankForecast
        """
        with self._lock:
            keyed = self._keyed
            if isinstance(time, Mapping) or by_key(time, "time", keyed.keys.listed) is not time:
                raise DataError("time is labelled by keys, but a forecast's times are common to all its keys")
            times = None if time is None else read_times([time] if np.ndim(time) == 0 else time)
            horizon = whole_number(len(times.values) if times and horizon == 1 else horizon, "horizon", 1, DataError)
            if times and len(times.values) != horizon:
                raise DataError(f"there are {len(times.values)} times for {horizon} steps")
            slots = keyed.keys.live() if keys is None else keyed.slots(keys)
            slots = np.arange(len(self)) if slots is None else slots
            if horizon > MAX_HORIZON or horizon * len(slots) > MAX_FORECASTS:
                limits = f"{MAX_HORIZON:,} steps, or {MAX_FORECASTS:,} for all keys"
                raise DataError(f"a horizon of {horizon:,} for {len(slots):,} keys is above the limit of {limits}")
            names = self.keys if keys is None else [keyed.keys[slot] for slot in slots.tolist()]
            forecast = BankForecast(streams := keyed.streams.subset(slots), names, horizon, inputs, times)
        check_mean(forecast, keyed.system, streams.store.get("largest", np.inf), names)
        return forecast

    @property
    def model(self) -> BaseModel:
        """The model with which a new key starts."""
        return self._keyed.system.model

    @property
    def keys(self) -> list[Key]:
        """The keys, in the order in which they came."""
        with self._lock:
            return self._keyed.keys.listed()

    @property
    def mean(self) -> Array:
        """The states' means, of shape (n_keys, state_dim)."""
        with self._lock:
            return self._keyed.live().store.used("moments")[: self._keyed.system.state_dim].T.copy()

    @property
    def var(self) -> Array:
        """The states' variances, of shape (n_keys, state_dim); infinite where a state is still diffuse."""
        with self._lock:
            system = self._keyed.system
            return states.variances(self._keyed.live().store, system.size)[:, : system.state_dim]

    @property
    def cov(self) -> Array:
        """The states' covariances, of shape (n_keys, state_dim, state_dim)."""
        with self._lock:
            system = self._keyed.system
            return states.covariances(self._keyed.live().store, system.size)[:, : system.state_dim, : system.state_dim]

    @property
    def diffuse(self) -> Array:
        """Which streams still have a state of infinite variance."""
        return np.asarray(np.isinf(self.var).any(axis=1))

    @property
    def fallback(self) -> Array:
        """Which streams run on fallback values, because `offline.fit_many` could not fit their series."""
        with self._lock:
            return self._keyed.live().fallback()

    @property
    def loglik(self) -> Array:
        """Each stream's sum of log densities."""
        with self._lock:
            return self._keyed.column("loglik")

    @property
    def steps(self) -> Array:
        """The number of rows that each stream has taken."""
        with self._lock:
            return self._keyed.column("steps")

    @property
    def time(self) -> Array:
        """Each stream's last time, a number or a date; NaN, NaT or None before its first."""
        with self._lock:
            streams = self._keyed.live()
            return clocks.labels(streams.store, streams.timeline, np.arange(len(self)), streams.store.used("last"))

    @property
    def params(self) -> dict[str, Array]:
        """Each parameter's value for each key."""
        with self._lock:
            return {
                name: np.moveaxis(np.broadcast_to(value, (*value.shape[:-1], len(self))), -1, 0).copy()
                for name, value in self._keyed.live().values(slice(0, len(self))).items()
            }

    def __len__(self) -> int:
        with self._lock:
            return len(self._keyed.keys)

    def __iter__(self) -> Iterator[Key]:
        return iter(self.keys)

    def __contains__(self, key: Key) -> bool:
        with self._lock:
            return self._keyed.keys.slot(key) != UNKNOWN

    def __getitem__(self, key: Key) -> Filter:
        """A copy of the key's stream as an ordinary filter, with its values and history."""
        with self._lock:
            return self._keyed.filter_of(key)

    def __setitem__(self, key: Key, f: Filter) -> None:
        """Replaces or adds a stream. The filter's model may differ from the bank's in its values."""
        with self._lock:
            self._keyed.put(key, f)

    def __delitem__(self, key: Key) -> None:
        """Forgets a stream, in constant time on average."""
        with self._lock:
            self._keyed.delete(key)

    def __repr__(self) -> str:
        return f"<Bank of {self.model!r}: {len(self):,} keys>"

    def _take(
        self, y: Json, keys: Json, inputs: Inputs, time: Json, errors: str, keeps_states: bool, level: float | None
    ) -> BankOutput:
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r}")
        keyed = self._keyed
        given = read_batch(keyed.system, keyed.streams.timeline, keyed.keys, y, keys, inputs, time)
        out = BankOutput(keyed.system, n := len(given.y), keeps_states, level)
        if keeps_states:
            out.keys = keyed.keys.in_order() if given.keys is None else given.keys.copy()
        try:
            keyed.take(given, None, out)
        except DataError as error:
            if errors == "raise" or error.index is None:
                raise error.at(error.index) from None
            out.make_room()
            out.skipped = take_skipping(lambda rows: keyed.take(given.pick(rows), rows, out), n)
        return out

    def _snapshot(self) -> Tree:
        with self._lock:
            return self._keyed.export()

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        self = cls.__new__(cls)
        self._keyed = KeyedStreams.restore(bind(snapshot["model"], "a bank"), snapshot)
        return self

    def _verify(self) -> None:
        keyed = self._keyed
        states.verify_states(keyed.streams.store, keyed.system.size)
        read_params(keyed.system, keyed.own_params(), len(self))
