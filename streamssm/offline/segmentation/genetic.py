"""The genetic algorithm of Davis, Lee and Rodriguez-Yam, for segments that are costly to fit.

A chromosome is a set of breaks; each segment takes its own best order, so orders need no genes. Breaks evolve on a
grid, where the same segments recur and are fitted once, and the best chromosome is then refined point by point.
"""

from collections.abc import Iterable

import numpy as np

from streamssm.offline.segmentation.costs import Costs, Edges
from streamssm.offline.segmentation.dynamic import nudged

_N_ISLANDS, _ISLAND_SIZE, _ELITE = 3, 10, 2
_GENERATIONS_A_MIGRATION = 3
_PATIENCE = 3  # migrations with no progress
_CROSSOVER = 0.4
_N_CELLS = 60
_ZOOM = 4


def evolve(costs: Costs, guesses: Iterable[Edges] = (), *, rng: np.random.Generator) -> Edges:
    """The best segmentation found, from a first generation that holds the `guesses`."""
    size, gap = costs.size, costs.rules.min_length
    if size < 2 * gap or costs.rules.max_segments == 1:
        return (0, size)
    stride = -(-size // _N_CELLS)
    grid = np.union1d(np.arange(gap, size - gap + 1, stride), [size - gap, *costs.hints(_N_CELLS // 3)])
    founders = [_split_greedily(costs, (0, size), grid), *(_pruned(costs, guess) for guess in guesses)]
    islands = [
        sorted(
            [founders[i % len(founders)], *(_mutate((0, size), grid, rng) for _ in range(_ISLAND_SIZE))], key=costs.mdl
        )
        for i in range(_N_ISLANDS)
    ]
    best, stale = min(founders, key=costs.mdl), 0
    while stale < _PATIENCE:
        for _ in range(_GENERATIONS_A_MIGRATION):
            islands = [_next_generation(island, costs, grid, rng) for island in islands]
        islands = [sorted({*island, islands[i - 1][0]}, key=costs.mdl) for i, island in enumerate(islands)]
        leader = min((island[0] for island in islands), key=costs.mdl)
        best, stale = (leader, 0) if costs.mdl(leader) < costs.mdl(best) else (best, stale + 1)
    # A break that just fails to pay on the grid may pay at its best place, and one too many may stand in for it.
    extra = min(_splits(costs, best, grid), key=costs.mdl, default=best)
    return min((_pruned(costs, _refined(costs, edges, stride)) for edges in (best, extra)), key=costs.mdl)


def _next_generation(ranked: list[Edges], costs: Costs, grid: np.ndarray, rng: np.random.Generator) -> list[Edges]:
    odds = np.arange(len(ranked), 0, -1)
    parents = rng.choice(len(ranked), (_ISLAND_SIZE - _ELITE, 2), p=odds / odds.sum())
    children = [
        _cross(ranked[i], ranked[j], rng) if rng.random() < _CROSSOVER else _mutate(ranked[i], grid, rng)
        for i, j in parents
    ]
    return sorted({*ranked[:_ELITE], *children}, key=costs.mdl)


def _cross(mother: Edges, father: Edges, rng: np.random.Generator) -> Edges:
    """Each gene comes from either parent."""
    return tuple(
        edge for edge in sorted({*mother, *father}) if (edge in mother and edge in father) or rng.random() < 0.5
    )


def _mutate(parent: Edges, grid: np.ndarray, rng: np.random.Generator) -> Edges:
    """Drops a break, shifts one, or adds one or two."""
    edges, chance = list(parent), rng.random()
    if len(edges) > 2 and chance < 0.6:
        old = edges.pop(rng.integers(1, len(edges) - 1))
        if chance < 0.4:
            edges.append(int(grid.take(np.searchsorted(grid, old) + rng.integers(-3, 4), mode="clip")))
    else:
        edges += rng.choice(grid, rng.integers(1, 3)).tolist()
    return tuple(sorted(set(edges)))


def _splits(costs: Costs, edges: Edges, grid: np.ndarray) -> list[Edges]:
    """The allowed segmentations with one more break."""
    more = [tuple(sorted({*edges, place})) for place in grid.tolist() if place not in edges]
    return [option for option in more if np.isfinite(costs.mdl(option))]


def _split_greedily(costs: Costs, edges: Edges, grid: np.ndarray) -> Edges:
    while (split := min([edges, *_splits(costs, edges, grid)], key=costs.mdl)) != edges:
        edges = split
    return edges


def _pruned(costs: Costs, edges: Edges) -> Edges:
    while True:
        fewer = min([edges, *(edges[:k] + edges[k + 1 :] for k in range(1, len(edges) - 1))], key=costs.mdl)
        if fewer == edges:
            return edges
        edges = fewer


def _refined(costs: Costs, edges: Edges, stride: int) -> Edges:
    while stride > 1:
        stride = -(-stride // _ZOOM)
        edges = nudged(costs, edges, stride, 2 * _ZOOM)
    return edges
