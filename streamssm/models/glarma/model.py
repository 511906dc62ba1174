"""The GLARMA model."""

from collections.abc import Mapping, Sequence
from typing import Self

import numpy as np

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.core.types import Inputs, Seed
from streamssm.core.values import Value, whole_number
from streamssm.models.base import BaseModel
from streamssm.models.components.base import input_names
from streamssm.models.components.regression import FixedEffects
from streamssm.models.families import Binomial, Family, NegativeBinomial, Poisson
from streamssm.models.model import Model
from streamssm.models.part import acting_class
from streamssm.models.simulation import Simulation, regular_rows
from streamssm.models.systems.glarma import POWERS, GlarmaSystem

MAX_LAG = 10_000


class GLARMA(BaseModel):
    """Counts whose log mean, or log odds, is a regression plus an ARMA filter of past residuals.

    The signal is x'β + Z, with Z[t] = Σ ar[i] (Z + e)[t - ar_lags[i]] + Σ ma[j] e[t - ma_lags[j]] (Davis, Dunsmuir and
    Streett 2003). The states, Z and the residual e, are known exactly, and so is the likelihood. The parameters are
    `glarma.coef`, `glarma.ar`, `glarma.ma`, `glarma.power` and the family's.

    Parameters
    ----------
    names : list of str
        The inputs x. "intercept" is 1 unless it is given.
    obs : Poisson, NegativeBinomial or Binomial, default Poisson()
        The family.
    ar_lags, ma_lags : list of int, optional
        The lags of the two sums.
    residuals : "pearson", "score" or a power, default "pearson"
        e is y less its mean, divided by its standard deviation ("pearson"), by its mean ("score"; by its variance if
        binomial), or by its variance to this power, which `Free()` leaves unknown.
    coef, ar, ma : arrays, optional
        β, with an entry a name, and the weights, with an entry a lag. None is unknown.

    Examples
    --------
    >>> import streamssm as ssm
    >>> polio = ssm.datasets.polio()
    >>> model = ssm.GLARMA(list(polio.inputs), ssm.Poisson(), ma_lags=[1, 2, 5])
    >>> round(ssm.offline.fit(model, polio.y, inputs=polio.inputs).loglik, 4)
    -259.3526
    """

    __system__: GlarmaSystem

    def __init__(
        self,
        names: Sequence[str],
        obs: Family | None = None,
        ar_lags: int | Sequence[int] | None = None,
        ma_lags: int | Sequence[int] | None = None,
        residuals: Value = "pearson",
        *,
        coef: Value = None,
        ar: Value = None,
        ma: Value = None,
    ) -> None:
        self.obs = Poisson() if obs is None else obs
        if acting_class(self.obs) not in (Poisson, NegativeBinomial, Binomial):
            raise ModelError(f"GLARMA takes obs=Poisson(), NegativeBinomial() or Binomial(), not {obs!r:.200}")
        if isinstance(residuals, str) and residuals not in POWERS:
            raise ModelError(f"residuals must be 'pearson', 'score' or a power, not {residuals!r}")
        self.names = input_names(names, "the names of GLARMA")
        self.ar_lags, self.ma_lags = _lags(ar_lags, "ar_lags"), _lags(ma_lags, "ma_lags")
        regression = Model(FixedEffects(self.names, coef, name="glarma"), self.obs).__system__
        self.__system__ = GlarmaSystem(self, regression, self.names, (self.ar_lags, self.ma_lags), (ar, ma), residuals)

    def simulate(self, n: int, inputs: Inputs = None, seed: Seed = None) -> Simulation:
        """As `Model.simulate`. The two states are Z and e."""
        system = self.__system__
        rows, values = regular_rows(system, n, inputs), system.values()
        y, z, residual = system.draw(values, system.at_rest(), rows, 1, np.random.default_rng(seed))[:, 0]
        return Simulation(y, np.column_stack([z, residual]), system.fixed(values, rows) + z)

    def _with_params(self, values: Mapping[str, object]) -> Self:
        arguments = {"glarma.coef": "coef", "glarma.ar": "ar", "glarma.ma": "ma", "glarma.power": "residuals"}
        changes = {arguments[name]: given for name, given in self._given_with(values).items() if name in arguments}
        return remade(self, changes | {"obs": self.obs.with_params(values)})


def _lags(given: int | Sequence[int] | None, what: str) -> tuple[int, ...]:
    listed = () if given is None else tuple(given) if np.iterable(given) else (given,)
    lags = tuple(whole_number(lag, f"each of {what}", 1) for lag in listed)
    if len(set(lags)) < len(lags) or max(lags, default=0) > MAX_LAG:
        raise ModelError(f"{what} must be distinct and at most {MAX_LAG:,}, not {list(lags)}")
    return lags
