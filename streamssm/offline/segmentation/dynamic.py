"""Dynamic programming: the least description length over every choice of breaks among some candidates."""

import numpy as np

from streamssm.core.types import Array
from streamssm.offline.segmentation.costs import COST, Costs, Edges

_ZOOM = 4


def exact(costs: Costs) -> Edges:
    """The minimum over all segmentations; time and memory are quadratic in the series."""
    return best_among(costs, np.arange(costs.size + 1))


def coarse_to_fine(costs: Costs, n_cells: int) -> Edges:
    """The minimum over a grid, then over ever finer grids around the breaks found."""
    if costs.size <= n_cells:
        return exact(costs)
    stride = -(-costs.size // n_cells)
    grid = np.append(np.arange(0, costs.size, stride), costs.size)
    edges = best_among(costs, np.union1d(grid, costs.hints(n_cells // 3)))
    while stride > 1 and len(edges) > 2:
        stride = -(-stride // _ZOOM)
        near = np.add.outer(edges, stride * np.arange(-_ZOOM - 1, _ZOOM + 2))
        candidates = np.unique(near.clip(0, costs.size))
        # A new segment may swallow two old breaks, which keeps the work linear in their number.
        reach = np.array(edges)[np.minimum(np.searchsorted(edges, candidates, "right") + 3, len(edges) - 1)]
        edges = best_among(costs, candidates, reach)
    return edges


def nudged(costs: Costs, edges: Edges, stride: int, n_strides: int) -> Edges:
    """Moves each break in turn to its best place within `n_strides` strides, keeping their number."""
    moved, gap = list(edges), costs.rules.min_length
    for k in range(1, len(moved) - 1):
        before, after = moved[k - 1], moved[k + 1]
        places = moved[k] + stride * np.arange(-n_strides, n_strides + 1)
        allowed = places[(places >= before + gap) & (places <= after - gap)].tolist()
        lengths = [costs.fit(before, place)[COST] + costs.fit(place, after)[COST] for place in allowed]
        moved[k] = allowed[np.argmin(lengths)] if allowed else moved[k]
    return tuple(moved)


def best_among(costs: Costs, candidates: Array, reach: Array | None = None) -> Edges:
    """`candidates` increase from 0 to the size; a segment from candidate i may not pass `reach[i]`."""
    rules, size = costs.rules, costs.size
    if size < 2 * rules.min_length or rules.max_segments == 1:
        return (0, size)
    table = np.full((len(candidates), len(candidates)), np.inf)  # by last edge, then first
    may_stop = (candidates <= size - rules.min_length) | (candidates == size)
    for i, start in enumerate(candidates.tolist()):
        stops = may_stop & (candidates >= start + rules.min_length)
        if reach is not None:
            stops &= candidates <= reach[i]
        if start and rules.max_segments == 2:
            stops[:-1] = False
        if stops.any() and not 0 < start < rules.min_length:
            table[stops, i] = costs.fits(start, candidates[stops])[:, COST]

    # The penalty log k of k segments does not add up over them, but it can only lower their best number.
    path = _shortest_path(table, rules.break_cost)
    least, previous, totals = table[:, 0], [], [table[-1, 0] + rules.penalty(1)]
    for k in range(2, min(len(path) - 1, rules.max_segments) + 1):
        through = table + least
        previous.append(through.argmin(axis=1))
        least = through.min(axis=1)
        totals.append(least[-1] + rules.penalty(k))
    path = [len(candidates) - 1]
    for pointers in reversed(previous[: np.argmin(totals)]):
        path.append(pointers[path[-1]])
    return (0, *candidates[path[::-1]].tolist())


def _shortest_path(table: Array, break_cost: float) -> list[int]:
    least, previous = np.zeros(len(table)), [0]
    for j in range(1, len(table)):
        through = least[:j] + table[j, :j]
        previous.append(int(through.argmin()))
        least[j] = through[previous[j]] + break_cost
    path = [len(table) - 1]
    while path[-1]:
        path.append(previous[path[-1]])
    return path
