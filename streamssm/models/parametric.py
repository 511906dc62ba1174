"""A model built by a function of its parameters."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.rows import Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.models.base import BaseModel
from streamssm.models.matrices import FullMeasure, FullMove, Start
from streamssm.models.parameter import Parameter

# What is the same for every model that `build` returns.
_STRUCTURE = {"obs", "signal_dim", "components", "_size", "_spans", "_initial", "_is_gaussian", "_admits"}
_STRUCTURE |= {"_move_varies", "_measure_varies", "_obs_varies"}


class Parametric(BaseModel):
    """The model that `build(**values)` returns, for parameters that are tied or derived.

    Each of `params` is a number, an array, a `Free` or a prior. Only its bounds or its prior's support constrain it.
    All values must give models with the same states.

    >>> import streamssm as ssm
    >>> def build(var, ratio):
    ...     return ssm.Model(ssm.Level(var=ratio * var), ssm.Gaussian(var=var))
    >>> ssm.Parametric(build, var=ssm.Free(1.0, bounds=(0, None)), ratio=0.1).params
    {'var': 1.0, 'ratio': 0.1}
    """

    def __init__(self, build: Callable[..., Any], **params: Any) -> None:
        if not callable(build):
            raise ModelError(f"build must be a function that returns a model, not {build!r}")
        self._build = build
        self._parameters = {name: Parameter(name, given) for name, given in params.items()}
        for p in self._parameters.values():
            if p.input:
                raise ModelError(f"{p.name} cannot be an Input here; put the Input in the model that build returns")
        # The model at the current values or, where there are none, at typical ones: it tells the structure.
        self._template = self._built({name: _typical(p) for name, p in self._parameters.items()})
        for name in ("state_names", "initial_lag", "_obs_dim", "_inputs", "_takes_any_input", "_whole_steps"):
            setattr(self, name, getattr(self._template, name))
        self._last_batch: tuple[Batch, list[Any]] = ({}, [])

    def __getattr__(self, name: str) -> Any:
        if name in _STRUCTURE:
            return getattr(self._template, name)
        raise AttributeError(f"'Parametric' object has no attribute {name!r}")

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> Any:
        """Draws `n` steps from the model at the current values."""
        return self._concrete().simulate(n, inputs=inputs, seed=seed)

    def matrices(self, step: Step | None = None) -> Any:
        """As `Model.matrices`."""
        return self._concrete().matrices(step)

    def start(self, step: Step | None = None) -> Any:
        """As `Model.start`."""
        return self._concrete().start(step)

    def _built(self, values: Mapping[str, Array]) -> Any:
        model = self._build(**{name: value.copy() if value.ndim else float(value) for name, value in values.items()})
        if not isinstance(model, BaseModel):
            raise ModelError(f"build must return a model, not {model!r}")
        if model._lacking:
            raise ModelError(f"build left {', '.join(model._lacking)} without a value; pass it in as a parameter")
        return model._concrete()

    def _concrete(self) -> Any:
        self._values()
        return self._template

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        return self._replace({name: self._parameters[name].given_with(value) for name, value in values.items()})

    def _check_observation(self, y: Array, step: Step) -> None:
        self._template._check_observation(y, step)

    def _check_observations(self, y: Array, rows: Rows) -> None:
        self._template._check_observations(y, rows)

    # The matrices, as for `Model`. Many sets of values take one call of `build` each.

    def _each(self, values: Batch) -> list[Any]:
        """The model at each set of values."""
        last, models = self._last_batch
        if not models or any(not np.array_equal(last[name], values[name]) for name in self._parameters):
            own = {name: np.array(values[name]) for name in self._parameters}
            n = max([1, *(value.shape[-1] for value in own.values())])
            models = [self._built({name: v[..., i % v.shape[-1]] for name, v in own.items()}) for i in range(n)]
            if any(model.state_names != self.state_names for model in models):
                raise ModelError("build must return models with the same states for all values")
            self._last_batch = own, models
        return models

    def _gathered(self, method: str, values: Batch, rows: Rows, *more: Any) -> list[Any]:
        models = self._each(values)
        own_rows = [rows.part(i, i + 1) if 1 < len(models) == len(rows) else rows for i in range(len(models))]
        return [getattr(m, method)(m._values(), r, *more) for m, r in zip(models, own_rows, strict=True)]

    def _move(self, values: Batch, rows: Rows) -> FullMove:
        return FullMove(*map(_joined, zip(*self._gathered("_move", values, rows), strict=True)))

    def _measure(self, values: Batch, rows: Rows) -> FullMeasure:
        return FullMeasure(*map(_joined, zip(*self._gathered("_measure", values, rows), strict=True)))

    def _noise(self, values: Batch, rows: Rows) -> Array:
        return _joined(self._gathered("_noise", values, rows))

    def _obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        each = self._gathered("_obs_arguments", values, rows)
        return {key: _joined([arguments[key] for arguments in each]) for key in each[0]}

    def _start(self, values: Batch, rows: Rows, diffuse: Array | None = None) -> Start:
        means, covs, flags = zip(*self._gathered("_start", values, rows, diffuse), strict=True)
        same = np.array([np.array_equal(own, flags[0]) for own in flags])
        return Start(np.where(same, _joined(means), np.nan), _joined(covs), flags[0])


def _joined(arrays: Any) -> Array:
    return np.concatenate(arrays, axis=-1)


def _typical(p: Parameter) -> Array:
    if p.value is not None:
        return p.value
    if p.prior is not None:
        return np.median(p.sample_prior(101, np.random.default_rng(0)), axis=-1)
    unbounded = p.free is not None and p.free.bounds is None
    return p.transform.constrain(np.full((p.transform.size, 1), 0.5 * unbounded))[..., 0]
