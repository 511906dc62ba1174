"""The backward step of the extended and unscented smoothers (Särkkä 2008), and smoothing at a fixed lag."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.timeline import Timeline
from streamssm.core.types import Array, Batch, Json
from streamssm.filters.gaussian.moments import Lagged
from streamssm.filters.gaussian.nonlinear.roots import joint_roots, triangular, whitened
from streamssm.filters.gaussian.nonlinear.steps import LinearisedSteps, State
from streamssm.models.angles import Wrapping


class Link(NamedTuple):
    """One move: the means on either side, the root after it, the gain on the whitened state, and the root given it."""

    before: Array
    predicted: Array
    spread: Array
    gain: Array
    left: Array


def linked_moves(steps: LinearisedSteps, state: State, step: Step, p: Batch) -> tuple[list[Link], State]:
    """The moves that lead to a step, and the state after them."""
    links = []
    for slope, noise, moved in steps.moves(state, step, p):
        links.append(Link(state["mean"], moved["mean"], *joint_roots(state["root"], slope, noise)))
        state = moved
    return links, state


def smoothed_back(state: State, links: Sequence[Link], wrapping: Wrapping) -> State:
    """The smoothed state before the moves, from the smoothed state after them."""
    mean, root = state["mean"][:, None], state["root"]
    for before, predicted, spread, gain, left in reversed(links):
        changes = gain @ whitened(spread, np.hstack([wrapping.difference(mean, predicted[:, None]), root]))
        mean, root = wrapping.wrapped(before[:, None] + changes[:, :1]), triangular(left, changes[:, 1:])
    return {"mean": mean[:, 0], "root": root}


class LinearisedLag:
    """The last `lag` steps, each with the filtered state before it. They are smoothed only when someone asks."""

    def __init__(self, steps: LinearisedSteps, lag: int) -> None:
        self._steps = steps
        self.past: deque[tuple[State, Step]] = deque(maxlen=lag)

    def oldest(self, state: State) -> Lagged:
        for before, step in reversed(self.past):
            links, _ = linked_moves(self._steps, before, step, self._steps.arguments(step))
            state = smoothed_back(state, links, self._steps.system.state_wrapping)
        return Lagged(state["mean"].copy(), state["root"] @ state["root"].T, len(self.past))

    def export(self) -> Json:
        return [[s["mean"], s["root"], step.index, step.dt, dict(step.inputs), step.count] for s, step in self.past]

    def restore(self, saved: Json, timeline: Timeline) -> None:
        m = self._steps.system.state_dim
        for mean, root, index, dt, inputs, count in saved:
            state = {"mean": mean.reshape(m), "root": root.reshape(m, m)}
            self.past.append((state, Step(index, dt, inputs, count, timeline)))
