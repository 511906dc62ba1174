"""The streams' Gaussian states in the store: how they start, and how they are read and replaced."""

from collections.abc import Iterator
from itertools import cycle, islice

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import ONE, Rows
from streamssm.core.types import Array, Batch
from streamssm.filters.banks.store import Slots, Store
from streamssm.kernels.batched.columns import DIFFUSE, NO_ROOM, States
from streamssm.kernels.kalman.workspace import AUGMENTED, NARROW_RUN, PATIENCE, ROWS, Workspace, widened
from streamssm.models.matrices import noise_factor
from streamssm.models.systems.built import BuiltSystem
from streamssm.models.systems.linear import LinearSystem

_NO_COLUMN = np.empty((0, 0))


class NeedsAugmented(Exception):
    """A diffuse phase is ill conditioned. The rows must be undone, and taken again after `declare_augmented`."""


def check_done(done: int, n: int, refusal: str) -> None:
    if done == NO_ROOM:
        raise NeedsAugmented
    if done < n:
        raise DataError(refusal, done)


def declare_augmented(store: Store, m: int) -> Array:
    """The column of the augmented filter, which most banks never need."""
    return store["augmented"] if "augmented" in store else store.declare("augmented", (1 + (4 + 2 * m) * m,))


def augmented_of(store: Store) -> Array:
    return store.get("augmented", _NO_COLUMN)


def declare_states(store: Store, m: int) -> None:
    store.declare("moments", (m + m * (m + 1) // 2,))
    store.declare("factor", (m * m,))
    store.declare("marks", (DIFFUSE + m,), np.int32)


def states_of(store: Store) -> tuple[Array, Array, Array]:
    return store["moments"], store["factor"], store["marks"]


def _patterns(system: LinearSystem, values: Batch, rows: Rows, n: int) -> Array | None:
    """Which states start diffuse in each of n streams, (n, m); None where the model's own answer holds for all."""
    if system.initial is not None or n == 1:
        return None
    if isinstance(system, BuiltSystem):
        each = islice(cycle(system.each(values)), n)
        return np.array(
            [one.initial_law(one.values(), _first_rows(rows.inputs, i)).diffuse for i, one in enumerate(each)]
        )
    patterns = np.zeros((n, system.state_dim), bool)
    for part, span in zip(system.components, system.spans, strict=True):
        p = system.template.arguments_of(part, values, rows)
        if part.move(p, rows).transition.shape[-1] == 1:
            patterns[:, span] = part.diffuse(p, rows)
        else:
            patterns[:, span] = [
                part.diffuse(_picked(p, slice(i, i + 1)), _first_rows(rows.inputs, i)) for i in range(n)
            ]
    return patterns


def _picked(values: Batch, which: Slots) -> Batch:
    return {name: value if value.shape[-1] == 1 else value[..., which] for name, value in values.items()}


def _first_rows(inputs: Batch, which: Slots = slice(None)) -> Rows:
    inputs = _picked(inputs, slice(which, which + 1) if isinstance(which, int) else which)
    n = max([1, *(values.shape[-1] for values in inputs.values())])
    return Rows(np.zeros(n), ONE, inputs)


def starts(system: LinearSystem, values: Batch, inputs: Batch) -> Iterator[tuple[Slots, States]]:
    """Groups of the streams whose values and first inputs these are, each with its start; as `start_workspace`."""
    rows, m = _first_rows(inputs), system.size
    n = max([1, *(value.shape[-1] for value in (*values.values(), *inputs.values()))])
    patterns = _patterns(system, values, rows, n)
    groups: list[tuple[Slots, Array | None]] = [(slice(None), None)]
    if patterns is not None and (patterns == patterns[0]).all():
        groups = [(slice(None), patterns[0])]
    elif patterns is not None:
        kinds, which = np.unique(patterns, axis=0, return_inverse=True)
        groups = [(np.flatnonzero(which.ravel() == i), kind) for i, kind in enumerate(kinds)]
    for group, pattern in groups:
        mean, cov, diffuse = system.initial_law(_picked(values, group), _first_rows(rows.inputs, group), pattern)
        if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
            raise ModelError(
                "the model is not stationary at some key's values, so it has no stationary start; give initial="
            )
        if system.initial is None:
            factor = np.zeros((m, m, 1))
            factor[np.arange(diffuse.sum()), np.flatnonzero(diffuse)] = 1.0
        else:
            factor = noise_factor(cov).swapaxes(0, 1)
            order = np.argsort(~factor.any(axis=1), axis=0, kind="stable")
            factor, cov = np.take_along_axis(factor, order[:, None], axis=0), np.zeros((m, m, 1))
        count = factor.any(axis=1).sum(axis=0)
        marks = np.zeros((DIFFUSE + m, len(count)), np.int32)
        marks[ROWS], marks[DIFFUSE:] = count, system.initial is None
        marks[PATIENCE] = 1 if system.initial is None else m * system.signal_dim
        width = max(mean.shape[-1], cov.shape[-1])
        moments = [np.broadcast_to(part, (len(part), width)) for part in (mean, cov[np.tril_indices(m)])]
        yield group, States(np.concatenate(moments), factor.reshape(m * m, len(count)), marks)


def workspace_of(store: Store, slot: int, m: int, p: int) -> Workspace:
    moments, factor, marks = (array[:, slot] for array in states_of(store))
    work, rows = Workspace(m, p), marks[ROWS]
    work.start(
        moments[:m], _unpacked(moments[m:], m), factor.reshape(m, m)[:rows], marks[DIFFUSE : DIFFUSE + rows] != 0
    )
    work.flags[NARROW_RUN : PATIENCE + 1] = marks[NARROW_RUN : PATIENCE + 1]
    if "augmented" in store and (column := store["augmented"][:, slot])[0]:
        work.flags[AUGMENTED], work.matrix("augmented", 4 + 2 * m)[:] = 1, column[1:].reshape(-1, m)
    return work


def put_workspace(store: Store, slot: int, work: Workspace) -> None:
    state, (moments, factor, marks) = work.export(), (array[:, slot] for array in states_of(store))
    rows, cov = len(state["flat"]), 0.5 * state["cov"] + 0.5 * state["cov"].T
    moments[:] = np.append(state["mean"], cov[np.tril_indices(work.m)])
    if "augmented" in state:
        declare_augmented(store, work.m)[:, slot] = np.append(1.0, state["augmented"])
    elif "augmented" in store:
        store["augmented"][0, slot] = 0.0
    factor[: rows * work.m] = state["factor"].ravel()
    marks[ROWS], marks[DIFFUSE : DIFFUSE + rows] = rows, state["flat"]
    marks[NARROW_RUN : PATIENCE + 1] = state["calm"].clip(0, 2**30)


def _unpacked(triangle: Array, m: int) -> Array:
    """From (m (m + 1) / 2, ...) to (m, m, ...)."""
    high, low = np.maximum.outer(np.arange(m), np.arange(m)), np.minimum.outer(np.arange(m), np.arange(m))
    return triangle[high * (high + 1) // 2 + low]


def covariances(store: Store, m: int) -> Array:
    """(n, m, m), infinite where a state is still diffuse; as `Workspace.cov`."""
    moments, factor, marks = (store.used(name) for name in States._fields)
    cov, wide = np.moveaxis(_unpacked(moments[m:], m), -1, 0).copy(), np.flatnonzero(marks[ROWS])
    rows = factor[:, wide].T.reshape(len(wide), m, m) * (np.arange(m) < marks[ROWS, wide, None])[..., None]
    is_diffuse = marks[DIFFUSE:, wide].T[..., None] != 0
    finite, diffuse = rows * ~is_diffuse, rows * is_diffuse
    cov[wide] = widened(cov[wide] + finite.mT @ finite, diffuse.mT)
    diagonal = np.einsum("nii->ni", cov)
    np.maximum(diagonal, 0, out=diagonal)
    return cov


def verify_states(store: Store, m: int) -> None:
    moments, factor, marks = states_of(store)
    if not (
        np.isfinite(moments).all()
        and np.isfinite(factor).all()
        and np.isfinite(augmented_of(store)).all()
        and ((marks[ROWS] >= 0) & (marks[ROWS] <= m)).all()
    ):
        raise ValueError("the Kalman states do not fit the model")


def variances(store: Store, m: int) -> Array:
    """(n, m): the diagonals of `covariances`."""
    var = np.maximum(store.used("moments")[m + np.arange(m) * (np.arange(m) + 3) // 2].T, 0, order="C")
    wide = np.flatnonzero(store.used("marks")[ROWS])
    for part in np.array_split(wide, 1 + len(wide) * m * m // 1_000_000):
        var[part] = np.einsum("nii->ni", covariances(store.select(part), m))
    return var
