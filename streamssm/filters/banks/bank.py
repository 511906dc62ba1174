"""The bank."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from streamssm.core.checkpoints import Saveable
from streamssm.core.errors import DataError, ModelError
from streamssm.core.frequency import read_frequency
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline
from streamssm.core.times import read_times
from streamssm.core.types import Array, Tree
from streamssm.core.values import whole_number
from streamssm.filters.banks import clocks, states
from streamssm.filters.banks.batch import Checked, Given, check_order, read_batch, take_skipping
from streamssm.filters.banks.forecast import BankForecast
from streamssm.filters.banks.kalman import Marginals
from streamssm.filters.banks.keys import UNKNOWN, Keys, check_key_count, key_rows, plain_key
from streamssm.filters.banks.log import Log
from streamssm.filters.banks.output import BankResult
from streamssm.filters.banks.params import in_key_order, own_values, read_params
from streamssm.filters.banks.store import Store
from streamssm.filters.banks.streams import Streams
from streamssm.filters.base import Filter
from streamssm.filters.history import History, history_limit
from streamssm.filters.series import MAX_HORIZON
from streamssm.models.base import check_model

MAX_FORECASTS = 200_000_000  # keys times steps


class Bank(Saveable, tag="Bank"):
    """A filter of one model for each key, all updated at once: Kalman filters, or Laplace filters for other families.

    `keys` are text, numbers or tuples of them; a number n stands for 0 to n - 1. Each stream has its own clock.
    `params` maps a parameter's name to one value for each key. `history`, `freq` and `snap` are as for a filter, but
    dates always need `freq`.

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
        model: Any,
        keys: Any = (),
        *,
        params: Any = None,
        history: int | str = 0,
        freq: Any = None,
        snap: bool = False,
    ) -> None:
        check_model(model, "a bank")
        self._streams = Streams(model, Timeline(read_frequency(freq), bool(snap)))
        self._keys = Keys(() if keys is None else keys)
        self._deleted: set[int] = set()  # slots that are given up, until `_live` closes the gaps
        self._log, self._history = None, history
        if limit := history_limit(history):
            shapes = {f"input {name}": spec.shape for name, spec in model._inputs.items()}
            self._log = Log(limit, {"index": (), "y": (model._obs_dim or 1,), **shapes})
            self._streams.store.declare("held", (), np.int64)
        own = {} if params is None else read_params(model, in_key_order(params, lambda: self.keys), len(self._keys))
        if not own:
            model._values()
        self._streams.add(len(self._keys), own)

    def update(self, y: Any, keys: Any = None, inputs: Any = None, time: Any = None, *, errors: str = "raise") -> Array:
        """Takes a batch of rows, and returns each one's log p(y | its stream's past).

        Without `keys` there is one row for each stream, in order. A repeated key takes its rows in order, an absent one
        does not advance, and an unknown one starts a stream. `time`, and each input, is one for all rows or one each.

        A bad row raises a `DataError` with its `index`, and no row is taken. With `errors="skip"` it gives NaN instead.
        """
        return self._run(y, keys, inputs, time, errors, False, None).logp

    def run(
        self,
        y: Any,
        keys: Any = None,
        inputs: Any = None,
        time: Any = None,
        *,
        errors: str = "raise",
        interval: float | None = None,
    ) -> BankResult:
        """As `update`, but returns each row's state too and, with `interval=0.95`, the forecast that it met."""
        return self._run(y, keys, inputs, time, errors, True, interval)

    def forecast(self, horizon: int = 1, inputs: Any = None, *, time: Any = None, keys: Any = None) -> BankForecast:
        """The law of each stream's next `horizon` observations, or of those at the given `time` or times.

        An input is one value for all, (horizon,) or (n_keys, horizon). `keys` picks some of the streams.
        """
        times = None if time is None else read_times([time] if np.ndim(time) == 0 else time)
        horizon = whole_number(len(times.values) if times and horizon == 1 else horizon, "horizon", 1, DataError)
        if times and len(times.values) != horizon:
            raise DataError(f"there are {len(times.values)} times for {horizon} steps")
        streams = self._live
        slots = np.arange(len(self)) if keys is None else self._known_slots(keys)
        if horizon > MAX_HORIZON or horizon * len(slots) > MAX_FORECASTS:
            limits = f"{MAX_HORIZON:,} steps, or {MAX_FORECASTS:,} for all keys"
            raise DataError(f"a horizon of {horizon:,} for {len(slots):,} keys is above the limit of {limits}")
        names = self.keys if keys is None else [self._keys[slot] for slot in slots.tolist()]
        return BankForecast(streams.subset(slots), names, horizon, inputs, times)

    # Each array below has the keys along its first axis, in the order of `keys`, and is a copy.

    @property
    def model(self) -> Any:
        """The model with which a new key starts."""
        return self._streams.model

    @property
    def keys(self) -> list[Any]:
        """The keys, in the order in which they came."""
        self._close_gaps()
        return self._keys.listed()

    @property
    def mean(self) -> Array:
        """The states' means, (n_keys, state_dim)."""
        return self._live.store.used("moments")[: self.model.state_dim].T.copy()

    @property
    def var(self) -> Array:
        """The states' variances, (n_keys, state_dim); infinite where a state is still diffuse."""
        return states.variances(self._live.store, self.model._size)[:, : self.model.state_dim]

    @property
    def cov(self) -> Array:
        """The states' covariances, (n_keys, state_dim, state_dim)."""
        m = self.model.state_dim
        return states.covariances(self._live.store, self.model._size)[:, :m, :m]

    @property
    def diffuse(self) -> Array:
        """Which streams still have a state of infinite variance."""
        return np.asarray(np.isinf(self.var).any(axis=1))

    @property
    def loglik(self) -> Array:
        """Each stream's sum of log densities."""
        return self._live.store.used("loglik").copy()

    @property
    def steps(self) -> Array:
        """The number of rows that each stream has taken."""
        return self._live.store.used("steps").copy()

    @property
    def time(self) -> Array:
        """Each stream's last time, a number or a date; NaN, NaT or None before its first."""
        streams = self._live
        return clocks.labels(streams.store, streams.timeline, np.arange(len(self)), streams.store.used("last"))

    @property
    def params(self) -> dict[str, Array]:
        """Each parameter's value for each key."""
        values = self._live.values(slice(0, len(self)))
        return {
            name: np.moveaxis(np.broadcast_to(value, (*value.shape[:-1], len(self))), -1, 0).copy()
            for name, value in values.items()
        }

    def __len__(self) -> int:
        return len(self._keys) - len(self._deleted)

    def __iter__(self) -> Iterator[Any]:
        return iter(self.keys)

    def __contains__(self, key: Any) -> bool:
        return (slot := self._keys.slot(key)) != UNKNOWN and slot not in self._deleted

    def __getitem__(self, key: Any) -> Any:
        """A copy of the key's stream as an ordinary filter, with its values and history."""
        slot = self._slot(key)
        f = self._streams.filter_at(slot, self._history)
        if self._log and (held := self._streams.store.used("held"))[slot]:
            f._history.add(self._log.rows_of(slot, held))
        return f

    def __setitem__(self, key: Any, f: Any) -> None:
        """Replaces or adds a stream. The filter's model may differ from the bank's in its values."""
        kind = self._streams.method.filter_class
        if not isinstance(f, Filter) or type(f) is not kind or f._options.get("lag"):
            raise ModelError(f"this bank holds plain {kind.__name__}s, not {f!r:.200}")
        if key in self:
            self._streams.put_filter(self._slot(key), f)
        else:
            key = plain_key(key)
            check_key_count(len(self) + 1)
            self._live.put_filter(None, f)
            self._keys.extend([key])
        if self._log:
            slot, held = self._slot(key), self._streams.store.used("held")
            held[slot] = 0
            if f._history and (columns := f._history.export()):
                self._log.append(np.full(len(columns["index"]), slot), columns, held)

    def __delitem__(self, key: Any) -> None:
        self._deleted.add(self._slot(key))

    def __repr__(self) -> str:
        return f"<Bank of {self.model!r}: {len(self):,} keys>"

    def _slot(self, key: Any) -> int:
        if key not in self:
            raise KeyError(key)
        return self._keys.slot(key)

    def _series(self, slot: int) -> Series:
        """One stream's history, without the cost of its filter."""
        assert self._log
        streams, history = self._streams, History(self._log.limit)
        if (held := streams.store.used("held"))[slot]:
            history.add(self._log.rows_of(slot, held))
        timeline = clocks.timeline_of(streams.store, streams.timeline, slot)
        return history.series(self.model, timeline, int(streams.store["steps"][slot]))

    def _own_params(self) -> dict[str, Array]:
        """The values that the keys do not share, as `params=` takes them."""
        own = own_values(self._live.store, slice(len(self)))
        return {name: np.moveaxis(values, -1, 0) for name, values in own.items()}

    def _known_slots(self, keys: Any) -> Array:
        slots = self._keys.slots(rows := key_rows(keys))
        if (slots == UNKNOWN).any():
            raise KeyError(rows[slots.argmin()])
        return slots

    @property
    def _live(self) -> Streams:
        self._close_gaps()
        return self._streams

    def _close_gaps(self) -> None:
        if self._deleted:
            kept = np.ones(len(self._keys), bool)
            kept[list(self._deleted)] = False
            if self._log:
                self._log.keep(kept, self._streams.store.used("held"))
            self._streams.store = self._streams.store.select(np.flatnonzero(kept))
            self._keys.keep(kept)
            self._deleted = set()

    def _run(self, y: Any, keys: Any, inputs: Any, time: Any, errors: str, moments: bool, level: Any) -> BankResult:
        if errors not in ("raise", "skip"):
            raise ValueError(f"errors must be 'raise' or 'skip', not {errors!r}")
        self._close_gaps()
        given = read_batch(self.model, y, keys, inputs, time)
        n = len(given.y)
        if given.keys is None:
            if n != len(self):
                raise DataError(
                    f"y has {n} rows, but the bank has {len(self)} keys; give one each, or name them with keys="
                )
            check_order(y, "y", self._keys.listed)
            for name in given.inputs:
                check_order(None if inputs is None else inputs.get(name), f"the input {name!r}", self._keys.listed)
        out = BankResult(self.model, n, moments, level)
        try:
            self._take(given, None, out)
        except DataError as error:
            if errors == "raise" or error.index is None:
                raise error.at(error.index) from None
            out._skip(take_skipping(lambda rows: self._take(given.pick(rows), rows, out), n))
        return out

    def _take(self, given: Given, rows: Array | None, out: BankResult) -> None:
        """Takes all that is given or nothing. `rows` are its places in the batch, if it is only a part."""
        streams, n = self._streams, len(given.y)
        if not n:
            return
        batch = given.checked(self.model)
        slots, new = (rows, []) if given.keys is None else self._keys.place(given.keys)
        own = Marginals(np.empty(n), *np.empty((2, n if len(out.mean) else 0, self.model.state_dim)))
        try:
            if new:
                self._add(slots, new)
            if streams.timeline.dated and batch.times is None:
                clocks.check_begun(streams.store, np.arange(n) if slots is None else slots)
            pieces = streams.take(slots, batch, own, forecasting=bool(out._tails))
        except BaseException:
            streams.store.size = len(self._keys)
            raise
        self._keys.extend(new)
        if self._log:
            self._record(np.arange(n) if slots is None else slots, batch, np.concatenate([p.positions for p in pieces]))
        out._keep(rows, own, [piece.law for piece in pieces])

    def _record(self, slots: Array, batch: Checked, positions: Array) -> None:
        assert self._log
        columns = {f"input {name}": np.moveaxis(values, -1, 0) for name, values in batch.inputs.items()}
        self._log.append(slots, columns | {"index": positions, "y": batch.y}, self._streams.store.used("held"))

    def _add(self, slots: Any, new: list[Any]) -> None:
        if lacking := self.model._lacking:
            rows = np.flatnonzero(slots >= len(self._keys))
            reason = f"the bank's model has no value of {', '.join(lacking)} for a new key to start from"
            raise clocks.BadRows.of(DataError(f"the key {new[0]!r:.60} is new, but {reason}"), rows, reason)
        self._streams.add(len(new), {})

    def _snapshot(self) -> Tree:
        streams = self._live
        return {
            "model": self.model,
            "history": self._history,
            "timeline": streams.timeline.export(),
            "keys": self._keys.export(),
            "streams": streams.store.export(),
            "log": self._log and self._log.export(streams.store.used("held")),
        }

    @classmethod
    def _from_snapshot(cls, snapshot: Tree) -> Self:
        model, saved = snapshot["model"], snapshot["streams"]
        own = {name: np.empty((0, *values.shape[:-1])) for name, values in own_values(saved, slice(0)).items()}
        self = cls(model, params=own, history=snapshot["history"])
        streams, self._keys = self._streams, Keys.restore(snapshot["keys"])
        streams.timeline = Timeline.restore(snapshot["timeline"])
        if "origin" in saved or streams.timeline.dated:
            clocks.declare_origins(streams.store, streams.timeline.dated)
        expected = {name: ((*array.shape[:-1], len(self)), array.dtype) for name, array in streams.store.items()}
        if expected != {name: (array.shape, array.dtype) for name, array in saved.items()}:
            raise ValueError("the streams do not fit the model and the keys")
        streams.store = Store.of(saved, len(self))
        if self._log:
            self._log.restore(snapshot["log"], streams.store.used("held"))
        return self

    def _verify(self) -> None:
        states.verify_states(self._streams.store, self.model._size)
        read_params(self.model, self._own_params(), len(self))
