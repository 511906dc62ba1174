"""The GLARMA model."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from streamssm.core.errors import DataError, ModelError
from streamssm.core.rows import MAX_STEPPED_GAP, Rows, Step
from streamssm.core.types import Array, Batch
from streamssm.core.values import whole_number
from streamssm.models.base import BaseModel
from streamssm.models.components.base import input_names, stacked_inputs
from streamssm.models.components.regression import FixedEffects
from streamssm.models.constraints import Constraint
from streamssm.models.families import Binomial, NegativeBinomial, Poisson
from streamssm.models.families.compiled import pack
from streamssm.models.glarma import recursion
from streamssm.models.matrices import apply
from streamssm.models.model import Model
from streamssm.models.parameter import Parameter
from streamssm.models.simulation import Simulation, regular_rows

MAX_LAG = 10_000
_POWERS = {"pearson": 0.5, "score": 1.0}
DIVERGES = (
    "the GLARMA recursion overflows: the count lies so far from its mean that its residual would throw the next means "
    "out of range. Give it as missing, or use smaller coefficients or NegativeBinomial()"
)


class GLARMA(BaseModel):
    """Counts whose log mean, or log odds, is a regression plus an ARMA filter of past residuals.

    The signal is x'β + Z, with Z[t] = Σ ar[i] (Z + e)[t - ar_lags[i]] + Σ ma[j] e[t - ma_lags[j]] (Davis, Dunsmuir and
    Streett 2003). `names` are the inputs x; "intercept" is 1 unless given. `obs` is `Poisson`, `NegativeBinomial` or
    `Binomial`. The residual e is y less its mean, over its standard deviation ("pearson"), over its mean ("score"; its
    variance if binomial), or over its variance to the power `residuals`, which `Free()` leaves unknown.

    The parameters are `glarma.coef`, `glarma.ar`, `glarma.ma`, `glarma.power` and the family's. The states, Z and e,
    are known exactly, and so is the likelihood.

    >>> import streamssm as ssm
    >>> polio = ssm.datasets.polio()
    >>> model = ssm.GLARMA(list(polio.inputs), ssm.Poisson(), ma_lags=[1, 2, 5])
    >>> round(ssm.offline.fit(model, polio.y, inputs=polio.inputs).loglik, 4)
    -259.3526
    """

    state_names = ("z", "residual")
    _obs_dim = 1
    _is_learnable = False
    _whole_steps = "a GLARMA model"
    _initial = None  # Z = e = 0 holds before whichever row comes first

    def __init__(
        self,
        names: Sequence[str],
        obs: Any = None,
        ar_lags: Any = None,
        ma_lags: Any = None,
        residuals: Any = "pearson",
        *,
        coef: Any = None,
        ar: Any = None,
        ma: Any = None,
    ) -> None:
        self.obs = Poisson() if obs is None else obs
        if type(self.obs) not in (Poisson, NegativeBinomial, Binomial):
            raise ModelError(f"GLARMA takes obs=Poisson(), NegativeBinomial() or Binomial(), not {obs!r:.200}")
        if isinstance(residuals, str) and residuals not in _POWERS:
            raise ModelError(f"residuals must be 'pearson', 'score' or a power, not {residuals!r}")
        self.names = input_names(names, "the names of GLARMA")
        self.ar_lags, self.ma_lags = _lags(ar_lags, "ar_lags"), _lags(ma_lags, "ma_lags")
        self._residuals = residuals if isinstance(residuals, str) else None
        # The model without its recursion: it knows the inputs and the support.
        self._regression = Model(FixedEffects(self.names, coef, name="glarma"), self.obs)
        own = [self._regression._parameters["glarma.coef"]]
        for name, lags, given in (("ar", self.ar_lags, ar), ("ma", self.ma_lags, ma)):
            if lags:
                own.append(Parameter(f"glarma.{name}", given, shape=(len(lags),)))
            elif given is not None:
                raise ModelError(f"{name}= needs {name}_lags=")
        if self._residuals is None:
            own.append(Parameter("glarma.power", residuals, Constraint(low=0), ()))
        if given_by_row := [p.name for p in own if p.input]:
            raise ModelError(f"{given_by_row[0]} cannot be an Input")
        self._argument: Parameter = next(iter(self.obs.declared.values()))
        if self._argument.free and type(self.obs) is Poisson:
            raise ModelError(f"{self._argument.name} must be known; the intercept takes its place")
        self._parameters = {p.name: p for p in (*own, self._argument)}
        self._inputs = self._regression._inputs
        self._longest = max([1, *self.ar_lags, *self.ma_lags])

    def simulate(self, n: int, inputs: Any = None, seed: Any = None) -> Simulation:
        """Draws `n` steps: `.y`, `.states` (n, 2) and `.signal`."""
        rows, values = regular_rows(self, n, inputs), self._values()
        y, z, residual = self._draw(values, self._at_rest(), rows, 1, np.random.default_rng(seed))[:, 0]
        return Simulation(y, np.column_stack([z, residual]), self._fixed(values, rows) + z)

    def _with_params(self, values: Mapping[str, Any]) -> Self:
        arguments = {"glarma.coef": "coef", "glarma.ar": "ar", "glarma.ma": "ma", "glarma.power": "residuals"}
        changes = {key: self._parameters[n].given_with(values[n]) for n, key in arguments.items() if n in values}
        return self._replace(changes | {"obs": self.obs.with_params(values)})

    def _check_observation(self, y: Array, step: Step) -> None:
        self._regression._check_observation(y, step)

    def _check_observations(self, y: Array, rows: Rows) -> None:
        self._regression._check_observations(y, rows)

    def _at_rest(self) -> Array:
        return np.zeros(recursion.CARRIED + self._longest)

    def _recursion(self, values: Batch) -> tuple:
        weights = np.zeros((2, self._longest))
        for row, name, lags in zip(weights, ("glarma.ar", "glarma.ma"), (self.ar_lags, self.ma_lags), strict=True):
            if lags:
                row[np.array(lags) - 1] = values[name][:, 0]
        power = _POWERS[self._residuals] if self._residuals else values["glarma.power"].item()
        return tuple(recursion.Recursion(self.obs._code, self._residuals == "score", power, weights))

    def _fixed(self, values: Batch, rows: Rows) -> Array:
        """x'β at each row."""
        return apply(values["glarma.coef"][None], stacked_inputs(self.names, rows))[0]

    def _obs_arguments(self, values: Batch, rows: Rows) -> Batch:
        return self._regression._obs_arguments(values, rows)

    def _packed(self, values: Batch, rows: Rows) -> Array:
        return pack(self.obs, self._obs_arguments(values, rows))

    def _steps(self, rows: Rows) -> Array:
        """Each row's dt. With no AR part, all is forgotten after the longest lag."""
        if not self.ar_lags:
            return np.minimum(rows.dt, self._longest + 1.0)
        if (too_long := rows.dt > MAX_STEPPED_GAP).any():
            raise DataError(
                f"a gap of {rows.dt.max():g} steps is above the limit of {MAX_STEPPED_GAP:,} for a GLARMA model with "
                "AR lags; check the times and freq=",
                int(too_long.argmax()) if len(rows) > 1 else None,
            )
        return np.array(rows.dt)

    def _advance(self, values: Batch, state: Array, y: Array, rows: Rows) -> Array:
        """Takes y (n,) into `state`, until a row overflows. For each row taken: log p(y | the past), Z and e."""
        out, given = np.empty((len(y), 3)), (self._steps(rows), self._fixed(values, rows), self._packed(values, rows))
        return out[: recursion.advance(state, self._recursion(values), np.array(y), *given, out)]

    def _draw(self, values: Batch, state: Array, rows: Rows, n: int, rng: np.random.Generator) -> Array:
        """y, Z and e on n paths: (3, n, rows)."""
        out, given = (
            np.empty((3, n, len(rows))),
            (self._steps(rows), self._fixed(values, rows), self._packed(values, rows)),
        )
        if type(self.obs) is Binomial and (given[2] % 1).any():
            raise DataError("the number of trials must be whole")
        if (failed := recursion.draw(state, self._recursion(values), *given, rng, out)) >= 0:
            raise ModelError(f"the GLARMA recursion is unstable at these values: a path overflows at step {failed}")
        return out


def _lags(given: Any, what: str) -> tuple[int, ...]:
    listed = () if given is None else tuple(given) if np.iterable(given) else (given,)
    lags = tuple(whole_number(lag, f"each of {what}", 1) for lag in listed)
    if len(set(lags)) < len(lags) or max(lags, default=0) > MAX_LAG:
        raise ModelError(f"{what} must be distinct and at most {MAX_LAG:,}, not {list(lags)}")
    return lags
