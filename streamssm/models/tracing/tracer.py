"""Traces a function, once for each set of shapes that its arguments come in."""

import contextlib
import linecache
import traceback
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from types import FrameType

import numpy as np

from streamssm.core.errors import ModelError, StreamssmError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.calls import READ_ONLY, NamedInputs, Parameters, changed_an_argument, with_any_inputs
from streamssm.models.tracing.arrays import Traced, traced
from streamssm.models.tracing.draws import TracedGenerator
from streamssm.models.tracing.expressions import FLOAT, RAISED, Node, Scalar, Untraceable, Untyped, node
from streamssm.models.tracing.frozen import Copier, Frozen, is_users
from streamssm.models.tracing.program import Program
from streamssm.models.tracing.source import Argument, write
from streamssm.models.tracing.stand_ins import BUILTINS, stand_in

# With more states, compiling takes minutes and NumPy's own arrays are long enough, so functions are only frozen.
MOST_STATES = 100
# Two sizes of cloud must give the same trace. They are unlike the usual sizes of states.
_CLOUDS = 11, 13
# Of (y, state, step, rng, p), all traced. It returns rows of results, (size, n), or one such row.
Body = Callable[[Untyped, Untyped, Step, Untyped, Untyped], object]


class Refusal(ModelError):
    """A function that cannot be traced, whatever the data."""


def traceable(function: Callable[..., object]) -> Callable[..., Untyped]:
    """A copy of the function that meets stand-ins for what cannot take traced values."""
    return Copier(lambda value, path: stand_in(value), BUILTINS).copy(function)


class Tracer:
    """One use of a user's function. `key` tells this use from all others, for the function keeps the programs."""

    def __init__(self, function: Frozen, name: str, key: Hashable, body: Body, *, is_density: bool = False) -> None:
        self._function, self._name, self._key, self._body = function, name, (name, key), body
        self._is_density = is_density

    def program(self, rows: int, y: Array, step: Step, p: Batch) -> Program:
        """For a state with this many rows, and for other arguments of these shapes."""
        inputs = tuple((name, getattr(value, "shape", ())) for name, value in step.inputs.items())
        shapes = tuple((name, value.shape[:-1], value.shape[-1] > 1) for name, value in p.items())
        programs, key = self._function.programs, (self._key, rows, len(y), inputs, shapes)
        if key not in programs:
            programs[key] = self._traced(rows, len(y), inputs, shapes)
        return programs[key]

    def rehearse(self, rows: int, p: Batch, widths: tuple[int, ...] = (0,)) -> None:
        """Refuses at once what can be refused before the sizes of y and of the inputs are known."""
        for width in widths:
            try:
                with_any_inputs(partial(self.program, rows, np.zeros(width), p=p))
            except Refusal:
                raise
            except StreamssmError:
                continue
            return

    def _traced(self, rows: int, width: int, inputs: Untyped, shapes: Untyped) -> Program:
        sizes: dict[Argument, int] = {}

        def leaves(argument: Argument, shape: tuple[int, ...], n: int | None = None) -> Traced:
            sizes[argument] = size = int(np.prod(shape))
            nodes = [node("shared" if n is None else "own", (), (argument, k)) for k in range(size)]
            return _array(nodes, shape, n)

        try:
            with np.errstate(all="ignore"), _nothing_caught():
                found = []
                for n in _CLOUDS:
                    index, dt, count = (_array([node("step", (), name)], ()) for name in ("index", "dt", "count"))
                    given: Untyped = NamedInputs({name: leaves(("inputs", name), shape) for name, shape in inputs})
                    p = {
                        name: leaves(("p", name), shape, n) if own else leaves(("p", name), (*shape, 1))
                        for name, shape, own in shapes
                    }
                    step: Untyped = Step(index, dt, given, count.astype(int))  # type: ignore[arg-type]
                    y = leaves(("y", ""), () if width == 1 else (width,))
                    state = _array([node("state", (), k) for k in range(rows)], (rows,), n)
                    found.append(self._rows(self._body(y, state, step, TracedGenerator(n), Parameters(p)), n))
                outputs = found[0]
                if outputs != found[1]:
                    raise Untraceable("its result depends on the number of particles, or changes from call to call")
                return Program(write(outputs, sizes, self._is_density), len(outputs), self._is_density, dict(inputs))
        except StreamssmError:
            raise
        except Exception as error:
            raise self._explained(error) from error

    def _rows(self, result: object, n: int) -> list[Node]:
        entries = traced(result).entries
        if entries.ndim not in (1, 2) or entries.shape[-1] != n or (self._is_density and entries.size != n):
            needed = f"({n},)" if self._is_density else f"a last axis of length {n}"
            raise ModelError(f"{self._name} returned shape {entries.shape}, but {n} particles need {needed}")
        rows = entries.reshape(-1, n)
        if any(
            entry.node is not row[0].node or entry.owner not in (None, j) for row in rows for j, entry in enumerate(row)
        ):
            raise Untraceable("it mixes particles, or does not treat them all alike")
        return [row[0].node for row in rows]

    def _explained(self, error: Exception) -> ModelError:
        frames = list(traceback.walk_tb(error.__traceback__))
        places = [(frame.f_code.co_filename, line) for frame, line in frames if is_users(_module(frame))]
        with contextlib.suppress(AttributeError):  # if no line of the function was running, its first is named
            code = self._function.function.__code__
            places = places or [(code.co_filename, code.co_firstlineno)]
        where = "".join(f" at {file}, line {line}" for file, line in places[-1:])
        text = "".join(f"\n    {linecache.getline(*place).strip()}" for place in places[-1:]).rstrip()
        if changed_an_argument(error):
            return Refusal(f"{self._name} cannot be compiled{where}: {READ_ONLY}.{text}")
        cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
        reason = cause if isinstance(cause, Untraceable) else f"it raised {type(error).__name__}: {error}"
        of_scipy = [frame.f_code.co_name for frame, _ in frames if _module(frame).startswith("scipy.")]
        if of_scipy and isinstance(cause, Untraceable):
            reason = f"it calls SciPy's {of_scipy[0]} in a way that cannot be traced"
        kind = Refusal if isinstance(cause, Untraceable) else ModelError
        return kind(f"{self._name} cannot be compiled{where}: {reason}. Change it, or leave out compile=True.{text}")


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


@contextlib.contextmanager
def _nothing_caught() -> Iterator[None]:
    """Raises again a refusal that the user's own `except` took, for the trace would hold that branch alone."""
    raised: list[Untraceable] = []
    token = RAISED.set(raised)
    try:
        yield
    finally:
        RAISED.reset(token)
    for error in raised:
        if error.__traceback__ and is_users(_module(error.__traceback__.tb_frame)):
            raise error


def _array(nodes: list[Node], shape: tuple[int, ...], n: int | None = None) -> Traced:
    """Read-only. With n, it has a last axis over that many particles."""
    owners = [None] if n is None else range(n)
    entries = np.fromiter((Scalar(leaf, j, FLOAT) for leaf in nodes for j in owners), object)
    entries = entries.reshape(shape if n is None else (*shape, n))
    entries.flags.writeable = False
    return Traced(entries)
