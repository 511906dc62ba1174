"""A compiled `Nonlinear` model's move and log density, each as one trace of the user's function and its noise.

Where the noise cannot be part of the trace, the plain function adds it to the results of the compiled map.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.models.calls import Function
from streamssm.models.maps import Map
from streamssm.models.move_noise import TOLERANCE, FunctionNoise, MoveNoise
from streamssm.models.noise import Noise, check_width
from streamssm.models.systems.compiled import CompiledFunction, shaped
from streamssm.models.tracing.arrays import each, traced
from streamssm.models.tracing.expressions import Untyped
from streamssm.models.tracing.frozen import Frozen
from streamssm.models.tracing.functions import cholesky
from streamssm.models.tracing.tracer import Tracer, traceable
from streamssm.models.tracing.ufuncs import gammaln
from streamssm.particles._maths import LOG_2PI

# A larger matrix of covariances would take long to compile, term by term.
MOST_CORRELATED = 12
_ROOT = "noise root"
Observing = Callable[[Array], tuple[Map, Noise, slice | Array]]


def compiled_move(transition: Map, noise: MoveNoise, plain: Function) -> CompiledFunction:
    trace, dim = transition.trace, transition.size or 1
    assert trace is not None

    def body(noisy: tuple[bool, ...], y: Untyped, state: Untyped, step: Step, rng: Untyped, p: Untyped) -> object:
        root = traced_root(noise, state, step, p) if isinstance(noise, FunctionNoise) else p[_ROOT] * np.sqrt(step.dt)
        normal, df = rng.standard_normal(state.shape) * np.array(noisy)[:, None], noise.df(p)
        if df is not None:
            normal = normal * np.sqrt((df - 2) / rng.chisquare(df, state.shape[1]))
        shocks = root * normal if root.ndim < 3 else [(root[k, : k + 1] * normal[: k + 1]).sum(0) for k in range(dim)]
        return shaped(trace.values(state, step, p), state.shape, "transition") + traced(shocks)

    def tracer(noisy: tuple[bool, ...]) -> Tracer:
        """It draws only the normals that are `noisy`; the others would be multiplied by 0."""
        key = "move", trace.parts, getattr(noise, "function", None), noisy
        return Tracer(trace.owner, "transition", key, partial(body, noisy))

    def choose(y: Array, step: Step, p: Batch) -> tuple[Tracer, Batch] | None:
        if isinstance(noise, FunctionNoise):
            is_shared = all(value.shape[-1] == 1 for value in p.values())
            return (tracer((True,) * dim), p) if is_shared and dim <= MOST_CORRELATED else None
        if (root := _root(noise, p, dim)) is None:
            return None
        noisy = root.any(axis=(0, 2) if root.ndim == 3 else -1)
        return tracer(tuple(np.atleast_1d(noisy).tolist())), p | {_ROOT: root}

    return CompiledFunction("transition", plain, choose)


def compiled_loglik(observing: Observing, plain: Function) -> CompiledFunction:
    def choose(y: Array, step: Step, p: Batch) -> tuple[Tracer, Batch] | None:
        function, noise, entries = observing(missing := np.isnan(y))
        places, trace = np.arange(len(y))[entries].tolist(), function.trace
        assert trace is not None
        if missing[entries].any() or (root := _root(noise, p, len(places))) is None:
            return None
        if not (np.diagonal(root) if root.ndim == 3 else root).all():
            return None
        key = "loglik", trace.parts, tuple(places), tuple(function.angles)
        body = partial(_log_density, function, noise, places)
        return Tracer(trace.owner, trace.name, key, body, is_density=True), p | {_ROOT: root}

    return CompiledFunction("loglik", plain, choose)


def _root(noise: Noise, p: Batch, dim: int) -> Array | None:
    """Standard deviations, or a lower root (dim, dim, 1 or n) if the entries are correlated."""
    variance = noise.variance(p)
    if variance.ndim < 3:
        return np.sqrt(variance)
    return noise.root(p, dim) if dim <= MOST_CORRELATED else None


def _log_density(
    function: Map, noise: Noise, places: list[int], y: Untyped, state: Untyped, step: Step, rng: object, p: Untyped
) -> object:
    assert function.trace is not None
    seen, root, df, dim = np.reshape(y, (-1, 1))[places], p[_ROOT], noise.df(p), len(places)
    check_width(seen, predicted := function.trace.values(state, step, p))
    errors = function.trace.difference(seen, predicted, function.angles)
    sd = np.diagonal(root).T if root.ndim == 3 else np.broadcast_to(root, (dim, root.shape[-1]))
    for j in range(dim):
        errors[j] *= 1 / sd[j]
        if root.ndim == 3 and j + 1 < dim:
            errors[j + 1 :] -= root[j + 1 :, j] * errors[j]
    distance, constant = (errors**2).sum(axis=0), -np.log(sd).sum(axis=0)
    if df is None:
        return (constant - 0.5 * dim * LOG_2PI) - 0.5 * distance
    constant = constant + each(gammaln, (df + dim) / 2) - each(gammaln, df / 2) - 0.5 * dim * np.log(np.pi * (df - 2))
    return constant - 0.5 * (df + dim) * np.log1p(distance / (df - 2))


def traced_root(noise: FunctionNoise, state: Untyped, step: Step, p: Batch) -> Untyped:
    """As `_root`, for what the user's function returns; NaN where that is no covariance."""
    m, n = state.shape
    result = traceable(noise.function)(*[state] * noise.reads_state, step, p)
    if isinstance(result, list | tuple):  # some entries may be plain numbers, and others have a last axis
        rows = result if all(isinstance(row, list | tuple) for row in result) else None
        entries = np.stack(np.broadcast_arrays(*map(traced, [x for row in rows for x in row] if rows else result)))
        result = np.reshape(entries, (len(rows), -1, *entries.shape[1:])) if rows else entries
    cov: Untyped = traced(result)
    shapes = [shape for shape in ((), (m,), (m, m)) if cov.shape in (shape, (*shape, 1), (*shape, n))]
    if not shapes:
        raise ModelError(f"state_cov returned shape {cov.shape}, but {m} states need a number, ({m},) or ({m}, {m})")
    cov = cov.reshape(*shapes[0], -1)
    return np.sqrt(cov) if cov.ndim < 3 else np.stack([_checked_root(own) for own in np.moveaxis(cov, 2, 0)], axis=2)


def _checked_root(cov: Untyped) -> Untyped:
    root: Untyped = cholesky(cov)
    sd = np.sqrt(abs(np.diagonal(cov)))
    return root + np.where((abs(root @ root.T - cov) <= TOLERANCE * np.outer(sd, sd)).all(), 0.0, math.nan)


def root_tracer(noise: FunctionNoise) -> Tracer:
    """The entries of a lower root of the move's covariance, row by row."""

    def body(y: Untyped, state: Untyped, step: Step, rng: object, p: Batch) -> object:
        (m, n), root = state.shape, traced_root(noise, state, step, p)
        return np.broadcast_to(root if root.ndim == 3 else np.eye(m)[..., None] * root, (m, m, n)).reshape(-1, n)

    assert isinstance(noise.function, Frozen)
    return Tracer(noise.function, "state_cov", None, body)
