"""Drawing states and observations from a model."""

from dataclasses import dataclass

import numpy as np

from streamssm._jit.decorators import kernel
from streamssm.core.floats import user_shape
from streamssm.core.rows import SIMULATED, Rows
from streamssm.core.types import Array, Batch, Inputs, Seed
from streamssm.core.values import whole_number
from streamssm.models.inputs import read_input_rows
from streamssm.models.matrices import apply, noise_factor
from streamssm.models.systems.base import System
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.markov import MarkovSystem
from streamssm.models.systems.tables import checked_start


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated series: `y` is (n,) or (n, obs_dim), and `states` (n, state_dim).

    `signal` is shaped like y; it is None for a model that has none.
    """

    y: Array
    states: Array
    signal: Array | None = None


def regular_rows(system: System, n: int, inputs: Inputs) -> Rows:
    """`n` steps from the start, one apart."""
    n = whole_number(n, "n", 1, ValueError)
    dt = np.ones(n)
    dt[0] = system.initial_lag
    given = read_input_rows(system.inputs, inputs, n, False, system.takes_any_input)
    return Rows(np.arange(n, dtype=float), dt, given, timeline=SIMULATED)


@kernel
def _accumulate(transition: Array, paths: Array) -> None:
    """Turns paths[0], a start, and paths[1:], the shocks, into states; `transition` is (m, m, 1 or n)."""
    for t in range(1, paths.shape[0]):
        at = min(t - 1, transition.shape[2] - 1)
        for i in range(paths.shape[1]):
            for j in range(paths.shape[1]):
                weight = transition[i, j, at]
                if weight != 0.0:
                    for k in range(paths.shape[2]):
                        paths[t, i, k] += weight * paths[t - 1, j, k]


def draw_paths(
    system: LinearSystem, values: Batch, rows: Rows, start: Array, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Continues each of the k states `start` (m, k) over the rows: states, signals and y, each (n, dim, k)."""
    n, (m, k) = len(rows), start.shape
    still = int(rows.dt[0] == 0)  # a first row that needs no move would make the matrices vary
    paths = np.empty((n + 1, m, k))
    paths[: 1 + still] = start
    if n > still:
        move = system.move(values, rows.part(still, n))
        noise = noise_factor(move.cov).transpose(2, 0, 1) @ rng.standard_normal((n - still, m, k))
        paths[1 + still :] = noise + move.intercept.T[..., None]
        _accumulate(np.array(move.transition, order="C"), paths[still:])
    measure = system.measure(values, rows)
    signal = measure.design.transpose(2, 0, 1) @ paths[1:] + measure.offset.T[..., None]
    p = {key: v.repeat(k, axis=-1) if v.shape[-1] > 1 else v for key, v in system.obs_arguments(values, rows).items()}
    y = system.obs.sample(np.ascontiguousarray(signal.swapaxes(0, 1)).reshape(-1, n * k), p, rng)
    return paths[1:], signal, np.asarray(y, float).reshape(-1, n, k).swapaxes(0, 1)


def simulate(system: LinearSystem, n: int, inputs: Inputs, seed: Seed) -> Simulation:
    rows, values, rng = regular_rows(system, n, inputs), system.values(), np.random.default_rng(seed)
    start = checked_start(system, values, rows)
    first = start.mean + apply(noise_factor(start.cov), rng.standard_normal(start.mean.shape))
    states, signal, y = (array[..., 0] for array in draw_paths(system, values, rows, first, rng))
    return Simulation(user_shape(y), states[:, : system.state_dim], user_shape(signal))


def simulate_markov(system: MarkovSystem, n: int, inputs: Inputs, seed: Seed) -> Simulation:
    values, rng, states, ys = system.values(), np.random.default_rng(seed), list[Array](), []
    for step in regular_rows(system, n, inputs):
        p = system.arguments(values, step)
        state = states[-1] if states else system.draw_first(1, rng, p)
        states.append((system.draw_next(state, step, rng, p) if step.dt else state).copy())
        ys.append(system.draw_y(states[-1], step, rng, p).copy())
    y, path = system.obs_wrapping.in_range(np.hstack(ys)), system.state_wrapping.in_range(np.hstack(states))
    return Simulation(user_shape(y.T.copy()), path[: system.state_dim].T.copy())
