"""The one door to a filter's insides, for the banks, monitors and offline methods that drive filters."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from streamssm.core.errors import DataError
from streamssm.core.rows import Rows, Step
from streamssm.core.series import Series
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Batch, Inputs, Json, Observation, Observations, Time, TimesLike, Tree
from streamssm.filters.base import Filter
from streamssm.filters.forecasts.base import Forecast
from streamssm.filters.history import History
from streamssm.filters.output import RunOutput
from streamssm.filters.series import whole_series
from streamssm.filters.stepping import State
from streamssm.models.base import BaseModel
from streamssm.models.systems.base import System, bind

if TYPE_CHECKING:
    from streamssm.filters.banks.bank import Bank
    from streamssm.filters.banks.keyed import KeyedStreams
    from streamssm.filters.learning.base import Learner
    from streamssm.filters.learning.population import Population
    from streamssm.filters.learning.smc2 import SMC2Filter
    from streamssm.filters.learning.statistics import Statistics
    from streamssm.filters.smc.cloud import Cloud
    from streamssm.filters.smc.dynamics import Dynamics
    from streamssm.filters.smc.filter import CloudFilter

AnyFilter = TypeVar("AnyFilter", bound=Filter)


class Handle(Generic[State]):
    """Each method is the filter's own of the same name, which `Filter` describes."""

    __slots__ = ("filter",)

    def __init__(self, filter: Filter[State]) -> None:
        self.filter = filter

    @property
    def system(self) -> System:
        return self.filter._bound

    @property
    def options(self) -> Tree:
        return self.filter._options

    @property
    def timeline(self) -> Timeline:
        return self.filter._timeline

    @property
    def index(self) -> float | None:
        """The last observation's position."""
        return self.filter._index

    @property
    def outlook(self) -> Callable[[], tuple[float, float]] | None:
        return self.filter._shortcut and self.filter._outlook

    @property
    def keeps_history(self) -> bool:
        return self.filter._history is not None

    @property
    def kept(self) -> History | None:
        """The history itself, not a copy."""
        return self.filter._history

    @property
    def largest(self) -> float:
        return self.filter._largest

    @largest.setter
    def largest(self, value: float) -> None:
        self.filter._largest = value

    @property
    def state(self) -> State:
        """Before any observation, the start."""
        return self.filter._current

    @state.setter
    def state(self, state: State) -> None:
        self.filter._state = state
        self.filter._forget_rows()

    def place(self, timeline: Timeline, index: float | None, steps: int, loglik: float) -> None:
        """Puts the filter at another point of a stream."""
        f = self.filter
        f._timeline, f._index, f._steps, f._loglik = timeline, index, steps, loglik

    def read(self, y: Observation, inputs: Inputs, time: Time | None) -> tuple[Array, Step]:
        return self.filter._read(y, inputs, time)

    def read_until_bad(
        self, ys: Observations, inputs: Inputs, time: TimesLike | None
    ) -> tuple[Series, DataError | None]:
        return self.filter._read_until_bad(ys, inputs, time)

    def accept(self, y: Array, step: Step) -> float:
        return self.filter._accept(y, step)

    def take_rows(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        return self.filter._take_rows(y, rows, out)

    def take_many(self, y: Array, rows: Rows, out: RunOutput) -> Iterator[int]:
        """`take_rows` for a filter that may have a shortcut, which the rows would leave out of date."""
        self.filter._shortcut = None
        return self.filter._take_rows(y, rows, out)

    @property
    def shortcut(self) -> Callable[[float], float] | None:
        return self.filter._shortcut

    def holding(self, state: State | None) -> Self:
        """Itself, once the filter has this state; None stands for the start."""
        if self.filter._state is not state:
            self.filter._state, self.filter._shortcut = state, None
        return self

    def start(self, step: Step) -> State:
        return self.filter._start(step)

    def moments(self, state: State) -> tuple[Array, Array]:
        return self.filter._moments(state)

    def state_at(self, step: Step) -> State:
        return self.filter._state_at(step)

    def advance(self, state: State, y: Array, step: Step) -> tuple[State, float]:
        return self.filter._advance(state, y, step)

    def forecast(self, state: State, rows: Rows) -> Forecast:
        return self.filter._forecast(state, rows)

    def export(self, state: State) -> Json:
        return self.filter._export(state)

    def restore(self, saved: Json) -> State:
        return self.filter._restore(saved)


class CloudHandle(Handle["Cloud"]):
    """What the particle smoothers need in order to take a cloud of their own through a filter's steps."""

    __slots__ = ()
    filter: "CloudFilter"

    @property
    def dynamics(self) -> "Dynamics":
        return self.filter._dynamics

    def assimilate(self, cloud: "Cloud", y: Array | None, step: Step, warns: bool) -> tuple[float, Array]:
        return self.filter._assimilate(cloud, y, step, warns)


class LearnerHandle(Handle["Population"]):
    """What a refit needs in order to give a learner a new population. `Learner` describes each member."""

    __slots__ = ()
    filter: "Learner"

    @property
    def memory(self) -> float:
        return self.filter._memory

    @property
    def root_key(self) -> int:
        return self.filter._root

    @property
    def n_unknowns(self) -> int:
        return self.filter._unknowns.size

    @property
    def record(self) -> Series:
        """The observations that the algorithm itself keeps; for SMC², all of them."""
        assert self.filter._record is not None
        return self.filter._record.series(self.system, self.timeline, self.filter.steps)

    def from_draws(self, values: Batch, states: Array, statistics: Sequence["Statistics"]) -> "Population":
        return self.filter._from_draws(values, states, statistics)

    def from_values(self, values: Batch, series: Series, key: int) -> "Population":
        """For a `Switching` model, a population at these values that has filtered the series."""
        return self.filter._from_moments(self.filter._populated(values, 0), series.observations, series.rows, key)

    def by_replay(self, mover: "SMC2Filter", values: Batch, series: Series, key: int, draw_key: int) -> "Population":
        """A population at about these values that has filtered the series. The `mover` may be the learner itself."""
        y, rows = series.observations, series.rows
        moved = mover._replayed(values, self.filter.steps, y, rows, key)
        return moved if mover is self.filter else self.filter._from_moments(moved, y, rows, draw_key)


def streams_of(bank: "Bank") -> "KeyedStreams":
    """A bank's insides. They are not locked, so the bank must be one that no other thread uses, such as a copy."""
    return bank._keyed


def cdf_of(forecast: Forecast, y: Array) -> Array:
    """`cdf` without its checks, for y of shape (horizon, obs_dim)."""
    return forecast._cdf(y)


def quantile_of(forecast: Forecast, q: float) -> Array:
    """`quantile` without its checks, of shape (horizon, obs_dim)."""
    return forecast._quantile(q)


def fresh(like: AnyFilter, model: BaseModel, **changes: object) -> AnyFilter:
    """A filter of the same kind and options that has seen nothing."""
    return like._fresh(model, **changes)


def catch_up(new: AnyFilter, series: Series) -> AnyFilter:
    """Makes a fresh filter take a `whole_series`, at its own positions and step counts."""
    return new._catch_up(series)


def caught_up(live: AnyFilter, model: BaseModel, **changes: object) -> AnyFilter:
    """A filter of the same kind and options, with this model, that has taken the history."""
    return catch_up(fresh(live, model, **changes), whole_series(bind(model), live.history))
