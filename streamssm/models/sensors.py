"""Several named sensors, as one observation whose entries lie side by side."""

from collections.abc import Mapping, Sequence
from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from streamssm.core.described import Described
from streamssm.core.errors import ModelError
from streamssm.core.rows import Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.angles import Wrapping
from streamssm.models.discrete import trial_inputs
from streamssm.models.maps import Map
from streamssm.models.noise import Noise
from streamssm.models.systems.markov import Function
from streamssm.models.tracing.maps import MapTrace


class Sensor(Described):
    """One of several named sources of observations in a `Nonlinear` model. Their noises are independent.

    Parameters
    ----------
    function : callable
        Takes `(state)`, `(state, step)` or `(state, step, p)`, and returns the mean of a reading, of shape (size, n).
    cov : number, diagonal or matrix, optional
        The covariance of a reading's noise, which is the parameter `<name>.var`. None is unknown.
    angles : list of int, optional
        The entries of a reading that wrap at ±π.
    jacobian : callable, optional
        Takes one state (state_dim,) and plain values in `p`, and returns the matrix of derivatives.

    Examples
    --------
    >>> import streamssm as ssm
    >>> sensors = {"gps": ssm.Sensor(lambda x: x, cov=4.0), "range": ssm.Sensor(lambda x: np.hypot(*x), cov=0.1)}
    >>> model = ssm.Nonlinear(lambda x: x, sensors, state_cov=1.0, initial=([3.0, 4.0], 4.0))
    >>> f = ssm.ExtendedKalmanFilter(model)
    >>> _ = f.update({"gps": [5.0, 4.0]})
    >>> f.mean.round(4), model.sensors["range"]
    (array([4., 4.]), slice(2, 3, None))
    """

    def __init__(
        self,
        function: Function,
        cov: Value = None,
        *,
        angles: ArrayLike | None = None,
        jacobian: Function | None = None,
    ) -> None:
        if not callable(function):
            raise ModelError(f"a Sensor takes a function of the state first, not {function!r}")
        self.function, self.cov, self.angles, self.jacobian = function, cov, angles, jacobian


def spans_of(sizes: Sequence[int]) -> list[slice]:
    """Where parts of these sizes lie when they stand side by side."""
    return [slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True)]


def entry_names(sensors: Mapping[str, slice]) -> tuple[str, ...]:
    """A name for each entry of y: the sensor's own, with a number if it has several."""
    sizes = {name: span.stop - span.start for name, span in sensors.items()}
    return tuple(name if size == 1 else f"{name}.{k}" for name, size in sizes.items() for k in range(size))


class JointMap(Map):
    """The results of several maps, side by side."""

    def __init__(self, parts: Sequence[Map]) -> None:
        self.parts, self.spans = parts, spans_of([part.size or 0 for part in parts])
        self.name, self.size = " or ".join(part.name for part in parts), self.spans[-1].stop
        self.trace = MapTrace([part.given for part in parts]) if parts[0].trace else None
        self.wrapping = Wrapping([span.start + k for part, span in self._each() for k in part.angles])

    def _each(self) -> list[tuple[Map, slice]]:
        return list(zip(self.parts, self.spans, strict=True))

    def __call__(self, state: Array, step: Step, p: Batch) -> Array:
        return np.concatenate([part(state, step, p) for part in self.parts])

    def jacobian(self, state: Array, step: Step, p: Batch, size: int) -> Array | None:
        found = [part.jacobian(state, step, p, span.stop - span.start) for part, span in self._each()]
        given = [matrix for matrix in found if matrix is not None]
        return np.concatenate(given) if len(given) == len(found) else None


class JointNoise(Noise):
    """The noises of several sensors, as one with a block for each. A Student t noise is theirs together."""

    def __init__(self, parts: Sequence[Noise], spans: Sequence[slice], df: Value) -> None:
        super().__init__("obs", "var", 0.0, df, 1)
        self.parts, self._spans, self.label = parts, spans, " or ".join(part.label for part in parts)
        del self.declared["var"]
        self.declared |= {part.label: part.declared["var"] for part in parts}

    def variance(self, p: Batch) -> Array:
        blocks, dim = [part.variance(p) for part in self.parts], self._spans[-1].stop
        is_diagonal = all(block.ndim < 3 for block in blocks)
        joint = np.zeros((*[dim] * (2 - is_diagonal), max(block.shape[-1] for block in blocks)))
        for block, span in zip(blocks, self._spans, strict=True):
            places = np.arange(span.start, span.stop)
            joint[span if is_diagonal else (span, span) if block.ndim == 3 else (places, places)] = block
        return joint


def joined_sensors(
    sensors: Mapping[str, Sensor], df: Value, state: Array, p: Batch
) -> tuple[Map, Noise, dict[str, slice]]:
    """The sensors as one function and one noise, and the entries of each."""
    if not sensors or not all(isinstance(sensor, Sensor) for sensor in sensors.values()):
        raise ModelError(f"observation must be a function, or map names to Sensor(function, cov), not {sensors!r}")
    maps, noises = [], []
    for name, sensor in sensors.items():
        maps.append(function := Map(f"the sensor {name!r}", sensor.function, sensor.jacobian, None, None))
        try:
            function.find_size(sensor.cov, sensor.angles, f"{name}.", state, p, trial_inputs())
        except (TypeError, IndexError) as error:
            raise ModelError(
                f"{function.name} failed a trial call ({error}); a cov with its size needs none"
            ) from error
        noises.append(Noise(name, "var", sensor.cov, None, function.size or 1))
    joint = JointMap(maps)
    return joint, JointNoise(noises, joint.spans, df), dict(zip(sensors, joint.spans, strict=True))
