"""Writes traced expressions as the source of a kernel, in one of the two forms that `particles/_calls.py` describes.

What all particles share is computed once, before the loop over them. Gamma, Poisson and binomial draws take a whole
block at a time, so they cut that loop into stages, between which values wait in rows on the stack.
"""

from collections.abc import Hashable, Mapping
from typing import NamedTuple, cast

from streamssm.core.types import Array
from streamssm.models.tracing.expressions import Node, Untraceable, in_order
from streamssm.models.tracing.lookups import Table

# A kernel's parameters are these four, its constants, the values that particles share, and rows of their own values.
HEADER = "n", "index", "dt", "count"
_BLOCK_DRAWS = "gamma", "poisson", "binomial"
# Other constants are parameters, so that functions which differ only in their numbers share one kernel.
_LITERALS = 0.0, 1.0, -1.0, 2.0, 0.5
# Results go to the stack first, if they are this few: the compiler then knows that no store changes an input.
_MOST_STACKED = 64
_MOST_ROWS = 400  # of 8 kB each
_FORMS = {
    "add": "{} + {}",
    "subtract": "{} - {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "negative": "-{}",
    "absolute": "abs({})",
    "less": "np.float64({} < {})",
    "less_equal": "np.float64({} <= {})",
    "equal": "np.float64({} == {})",
    "not_equal": "np.float64({} != {})",
    "copysign": "math.copysign({}, {})",
    **{name: f"np.{name}({{}})" for name in ("sqrt", "floor", "ceil", "rint", "trunc")},
    **{name: f"math.{name}({{}})" for name in ("erf", "erfc")},
}
# Outside the loop the C library's are as quick, and exact for any argument.
_SHARED_FORMS = {"sin": "np.sin({})", "cos": "np.cos({})", "power": "np.power({}, {})"}

Argument = tuple[str, str]  # such as ("p", "sd"), ("inputs", "u") or ("y", "")


class Source(NamedTuple):
    text: str
    tables: dict[str, Array]
    constants: list[float]
    arguments: dict[Argument, int]  # those that it reads, in order, and where each shared one begins in its parameters
    n_noises: int
    reads_position: bool


def write(outputs: list[Node], sizes: Mapping[Argument, int], is_density: bool) -> Source:
    """`sizes` has the count of entries of each argument, for one particle."""
    return _Writer(outputs, sizes, is_density).source()


class _Writer:
    def __init__(self, outputs: list[Node], sizes: Mapping[Argument, int], is_density: bool) -> None:
        self.outputs, self.is_density, self.nodes = outputs, is_density, in_order(outputs)
        self.names = {node: f"v{k}" for k, node in enumerate(self.nodes)}
        self.tables: dict[Hashable, str] = {}
        self.leaves: dict[Node, str] = {}
        self.constants: list[float] = []
        for node in self._all("constant"):
            if repr(node.detail) in map(repr, _LITERALS):
                self.names[node] = f"({node.detail})"
            else:
                self.leaves[node] = f"parameters[{len(HEADER) + len(self.constants)}]"
                self.constants.append(cast(float, node.detail))
        self.noises = sorted(self._all("normal"), key=lambda node: cast(int, node.detail)) + self._all("seed")
        self.leaves |= {node: f"noise[{k}, i]" for k, node in enumerate(self.noises)}
        self.leaves |= {node: f"state[{node.detail}, j]" for node in self._all("state")}
        self.leaves |= {node: f"parameters[{HEADER.index(cast(str, node.detail))}]" for node in self._all("step")}
        self.arguments = self._place_arguments(sizes)
        self.stages: dict[Node, int] = {}  # the first in which each value is at hand
        for node in self.nodes:
            self.stages[node] = max((self.stages[arg] for arg in node.args), default=0) + (node.op in _BLOCK_DRAWS)
        self.last = max(self.stages.values())
        self.rows: dict[Node, str] = {}
        self.free: list[str] = []
        self.n_rows = 0

    def _all(self, op: str) -> list[Node]:
        return [node for node in self.nodes if node.op == op]

    def _place_arguments(self, sizes: Mapping[Argument, int]) -> dict[Argument, int]:
        starts: dict[Argument, int] = {}
        end = {"shared": len(HEADER) + len(self.constants), "own": 0}
        for node in self._all("shared") + self._all("own"):
            argument, k = cast(tuple[Argument, int], node.detail)
            if self.is_density and argument[0] == "y":
                self.leaves[node] = f"y[{k}]"
                continue
            if argument not in starts:
                starts[argument], end[node.op] = end[node.op], end[node.op] + sizes[argument]
            place = starts[argument] + k
            own = f"np.uint64({end['shared']} + {place} * n + first + i)"
            self.leaves[node] = f"parameters[{own if node.varies else place}]"
        return starts

    def _line(self, node: Node) -> str:
        args = [self.names[arg] for arg in node.args]
        if node in self.leaves:
            text = self.leaves[node]
        elif node.op == "uniform":
            text = f"seeded_uniform({args[0]}, np.int64({node.detail}))"
        elif node.op == "look_up":
            text = f"look_up({self.tables.setdefault(node.detail, f'table{len(self.tables)}')}, {args[0]})"
        else:
            form = _FORMS.get(node.op) or (not node.varies and _SHARED_FORMS.get(node.op))
            text = form.format(*args) if form else f"{node.op}({', '.join(args)})"
        return f"{self.names[node]} = {text}"

    def _new_row(self) -> str:
        self.n_rows += not self.free
        return self.free.pop() if self.free else f"row{self.n_rows - 1}"

    def source(self) -> Source:
        shared = [node for node in self.nodes if not node.varies and (node.op != "constant" or node in self.leaves)]
        lines = ["n = np.int64(parameters[0])"] * bool(self._all("own")) + [self._line(node) for node in shared]
        needed = dict.fromkeys(self.outputs, self.last)  # the last stage that reads each value
        for node in self.nodes:
            for arg in node.args:
                needed[arg] = max(needed.get(arg, 0), self.stages[node] - (node.op in _BLOCK_DRAWS))
        for stage in range(self.last + 1):
            lines += self._stage(stage, needed)
        if self.n_rows > _MOST_ROWS:
            raise Untraceable(f"its gamma, Poisson and binomial draws need over {_MOST_ROWS} values at once")
        lines = [f"row{k} = scratch(size)" for k in range(self.n_rows)] + lines
        head = "def traced(parameters, state, at, noise, new, first, size):"
        if self.is_density:
            head = "def traced(parameters, y, state, first, out, unused):"
            lines = ["at, size, best = first, out.size, LOWEST_RANK", *lines, "return of_rank(best)"]
        tables = {name: cast(Table, table).values for table, name in self.tables.items()}
        reads_position = any(node.detail != "dt" for node in self._all("step"))
        text = "\n    ".join([head, *lines]) + "\n"
        return Source(text, tables, self.constants, self.arguments, len(self.noises), reads_position)

    def _stage(self, stage: int, needed: Mapping[Node, int]) -> list[str]:
        """One loop over the particles, and the draws or the copies of results that follow it."""
        draws = [node for node in self.nodes if node.op in _BLOCK_DRAWS and self.stages[node] == stage + 1]
        own = [node for node in self.nodes if node.varies and self.stages[node] == stage]
        computed = [node for node in own if node.args and node.op not in _BLOCK_DRAWS]
        given = [arg for draw in draws for arg in draw.args[:-1]]
        waiting = [node for node in computed if needed[node] > stage]
        kept = [node for node in dict.fromkeys(waiting + given) if node not in self.rows]
        read = [arg for node in computed for arg in node.args] + kept + self.outputs * (stage == self.last)
        body, after = ["j = np.uint64(at + i)"], []
        for node in dict.fromkeys(read):
            if node.varies and (node in self.rows or node in self.leaves):
                body.append(self._line(node) if node in self.leaves else f"{self.names[node]} = {self.rows[node]}[i]")
        body += map(self._line, computed)
        for node in kept:
            self.rows[node] = self._new_row()
            body.append(f"{self.rows[node]}[i] = {self.names[node]}")
        for node in draws:
            self.rows[node] = self._new_row()
            rows = ", ".join(self.rows[arg] for arg in (node, *node.args[:-1]))
            after.append(f"draw_{node.op}({rows}, noise[{len(self.noises) - 1}], np.int64({node.detail}))")
        for k, node in enumerate(self.outputs if stage == self.last else ()):
            if self.is_density:
                body += [f"total = out[i] + {self.names[node]}", "out[i] = total", "best = max(best, rank(total))"]
            elif len(self.outputs) > _MOST_STACKED:
                body.append(f"new[{k}, np.uint64(first + i)] = {self.names[node]}")
            else:
                body.append(f"{(row := self._new_row())}[i] = {self.names[node]}")
                after.append(f"copy_row({row}, new, np.int64({k}), first)")
        self.free += [self.rows.pop(node) for node in list(self.rows) if needed[node] <= stage]
        return ["for i in range(size):", *(f"    {line}" for line in body), *after]
