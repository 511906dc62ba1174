"""Counts whose signal is a regression plus an ARMA filter of their own past residuals."""

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import MAX_STEPPED_GAP, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import Value
from streamssm.models.base import BaseModel
from streamssm.models.components.base import stacked_inputs
from streamssm.models.constraints import Constraint
from streamssm.models.families import Binomial, Poisson
from streamssm.models.families.compiled import compiled_density, pack
from streamssm.models.glarma import recursion as kernels
from streamssm.models.matrices import apply
from streamssm.models.parameter import Parameter
from streamssm.models.part import acting_class
from streamssm.models.systems.base import Kind, System
from streamssm.models.systems.components import ComponentSystem

POWERS = {"pearson": 0.5, "score": 1.0}
DIVERGES = (
    "the GLARMA recursion overflows: the count lies so far from its mean that its residual would throw the next means "
    "out of range. Give it as missing, or use smaller coefficients or NegativeBinomial()"
)


class GlarmaSystem(System):
    """The system of a `GLARMA` model. `argument` is the family's one parameter, and `longest` the longest lag."""

    kind = Kind.GLARMA
    state_names = ("z", "residual")
    obs_dim = 1
    whole_steps = "a GLARMA model"
    stated_start = False  # Z = e = 0 holds before whichever row comes first

    def __init__(
        self,
        model: BaseModel,
        regression: ComponentSystem,
        names: tuple[str, ...],
        both_lags: tuple[tuple[int, ...], tuple[int, ...]],
        weights: tuple[Value, Value],
        residuals: Value,
    ) -> None:
        super().__init__(model)
        self.obs, self.names, (self.ar_lags, self.ma_lags) = regression.obs, names, both_lags
        self.residuals = residuals if isinstance(residuals, str) else None
        # The system without its recursion: it knows the inputs and the support.
        self.regression = regression
        own = [self.regression.parameters["glarma.coef"]]
        for name, lags, given in zip(("ar", "ma"), both_lags, weights, strict=True):
            if lags:
                own.append(Parameter(f"glarma.{name}", given, shape=(len(lags),)))
            elif given is not None:
                raise ModelError(f"{name}= needs {name}_lags=")
        if self.residuals is None:
            own.append(Parameter("glarma.power", residuals, Constraint(low=0), ()))
        if given_by_row := [p.name for p in own if p.input]:
            raise ModelError(f"{given_by_row[0]} cannot be an Input")
        self.argument: Parameter = next(iter(self.obs.declared.values()))
        if self.argument.free and acting_class(self.obs) is Poisson:
            raise ModelError(f"{self.argument.name} must be known; the intercept takes its place")
        self.parameters = {p.name: p for p in (*own, self.argument)}
        self.inputs = self.regression.inputs
        self.longest = max([1, *self.ar_lags, *self.ma_lags])

    def check_observation(self, y: Array, step: Step) -> None:
        self.regression.check_observation(y, step)

    def check_observations(self, y: Array, rows: Rows) -> None:
        self.regression.check_observations(y, rows)

    def at_rest(self) -> Array:
        """The state of the recursion before any observation."""
        return np.zeros(kernels.CARRIED + self.longest)

    def recursion(self, values: Batch) -> tuple:
        """A `Recursion` at these values, as the plain tuple that kernels take fastest."""
        density, by_mean, powers, weights, _ = self.recursions(values, 1)
        return tuple(kernels.Recursion(density, by_mean, powers.item(), weights[0]))

    def recursions(self, values: Batch, n: int) -> tuple:
        """Those of n sets of values, as `advance_each` takes them."""
        weights, powers, coef = np.zeros((n, 2, self.longest)), np.empty(n), np.empty((n, len(self.names)))
        for row, (name, lags) in enumerate([("glarma.ar", self.ar_lags), ("glarma.ma", self.ma_lags)]):
            if lags:
                weights[:, row, np.array(lags) - 1] = values[name].T
        powers[:] = POWERS[self.residuals] if self.residuals else values["glarma.power"]
        coef[:] = values["glarma.coef"].T
        return compiled_density(self.obs), self.residuals == "score", powers, weights, coef

    def fixed(self, values: Batch, rows: Rows) -> Array:
        """x'β at each row."""
        return apply(values["glarma.coef"][None], stacked_inputs(self.names, rows))[0]

    def obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        return self.regression.obs_arguments(values, rows)

    def packed(self, values: Batch, rows: Rows) -> Array:
        return pack(self.obs, self.obs_arguments(values, rows))

    def steps(self, rows: Rows) -> Array:
        """Each row's dt. With no AR part, all is forgotten after the longest lag."""
        if not self.ar_lags:
            return np.minimum(rows.dt, self.longest + 1.0)
        if (too_long := rows.dt > MAX_STEPPED_GAP).any():
            raise DataError(
                f"a gap of {rows.dt.max():g} steps is above the limit of {MAX_STEPPED_GAP:,} for a GLARMA model with "
                "AR lags; check the times and freq=",
                int(too_long.argmax()) if len(rows) > 1 else None,
            )
        return np.array(rows.dt)

    def advance(self, values: Batch, state: Array, y: Array, rows: Rows) -> Array:
        """Takes y (n,) into `state`, until a row overflows. For each row taken: log p(y | the past), Z and e."""
        out, given = np.empty((len(y), 3)), (self.steps(rows), self.fixed(values, rows), self.packed(values, rows))
        return out[: kernels.advance(state, self.recursion(values), np.array(y), *given, out)]

    def draw(self, values: Batch, state: Array, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        """y, Z and e on n paths: (3, n, rows)."""
        out = np.empty((3, n, len(rows)))
        given = self.steps(rows), self.fixed(values, rows), self.packed(values, rows)
        if acting_class(self.obs) is Binomial and (given[2] % 1).any():
            raise DataError("the number of trials must be whole")
        if (failed := kernels.draw(state, self.recursion(values), *given, rng, out)) >= 0:
            raise ModelError(f"the GLARMA recursion is unstable at these values: a path overflows at step {failed}")
        return out
