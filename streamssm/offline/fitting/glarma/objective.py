"""Fitting a GLARMA model."""

import math

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array, Batch
from streamssm.models.components.base import stacked_inputs
from streamssm.models.systems.glarma import GlarmaSystem
from streamssm.offline.fitting.glarma.derivatives import GRADIENT, OBSERVED, SCORING, derivatives, spans
from streamssm.offline.fitting.information import Covariance
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.fitting.space import Values
from streamssm.offline.smoothing.glarma import filtered

INFORMATIONS = {"observed": OBSERVED, "scoring": SCORING}


class GlarmaObjective(Objective[GlarmaSystem]):
    """Standard errors come from the "observed" `information`, or from that of Fisher "scoring"."""

    def __init__(self, system: GlarmaSystem, series: Series, *, information: str = "observed") -> None:
        super().__init__(system, series, information=information)
        if information not in INFORMATIONS:
            raise ValueError(f"information must be one of {', '.join(map(repr, INFORMATIONS))}, not {information!r}")
        self.information, self.direct = information, not system.is_built
        if self.direct:
            self.score = self._score
        elif information != "observed":
            raise ModelError("a Parametric model has only information='observed'")

    def loglik(self, values: Batch) -> float:
        system = self.system if self.direct else self.system_at(values)
        return float(filtered(system, values if self.direct else system.values(), self.series)[:, 0].sum())

    def _score(self, values: Batch) -> tuple[float, Values]:
        loglik = self.loglik(values)
        gradient, where = derivatives(self.system, values, self.series, GRADIENT)[0], spans(self.system)
        return loglik, {name: gradient[where[name]] for name in self.space.parameters}

    def starts(self) -> list[Values]:
        """The current values where there are any, and else the regression with no serial dependence."""
        if not self.direct:
            return super().starts()
        system, free = self.system, self.space.parameters
        coef, size = _regression(system, self.series)
        guesses = {"glarma.coef": coef, "glarma.power": np.array(0.5), system.argument.name: np.array(size)}
        plain = {name: guesses.get(name, np.zeros(p.shape)) for name, p in free.items()}
        current = {name: p.value for name, p in free.items() if p.value is not None}
        if current and math.isfinite(self.guarded(self.loglik, self.batch(plain | current), -math.inf)):
            return [plain | current]
        return [plain]

    def covariance(self, z: Array, method: str) -> Covariance:
        exact = self.direct and method == "mle" and not (z == self.space.nearest_limits(z)).any()
        if not exact and self.information == "observed":
            return super().covariance(z, method)
        wanted, where = INFORMATIONS[self.information], spans(self.system)
        information = -derivatives(self.system, self.space.batch(z[:, None]), self.series, wanted)[1]
        jacobian = np.zeros((len(information), len(z)))
        for name, part in self.space.jacobians(z).items():
            jacobian[where[name]] = part
        information = jacobian.T @ information @ jacobian
        scales = np.where(information.diagonal() > 0, information.diagonal(), 1.0) ** -0.5
        eigenvalues, turn = np.linalg.eigh(information * scales * scales[:, None])
        directions, flat = scales[:, None] * turn, eigenvalues < 1e-9
        return Covariance(directions[:, ~flat] / np.sqrt(eigenvalues[~flat]), directions[:, flat], scales)


def _regression(system: GlarmaSystem, series: Series) -> tuple[Array, float]:
    """The generalised linear model by reweighted least squares, and a negative binomial's size by moments."""
    seen = ~np.isnan(series.y)
    x, y = stacked_inputs(system.names, series.rows).T[seen], series.y[None, seen]
    given = system.obs_arguments({system.argument.name: np.array([1e3])} | system.known, series.rows)
    p = {name: value if len(value) == 1 else value[seen] for name, value in given.items()}
    signal, norms = np.nan_to_num(system.obs.rough_signal(y, p)), np.linalg.norm(x, axis=0)
    norms[norms == 0] = 1.0
    for _ in range(6):
        slope, _, curvature = system.obs.derivatives(y, signal, p)
        root = np.sqrt(curvature[0, 0])
        target = root * signal[0] + np.divide(slope[0], root, out=np.zeros(len(root)), where=root > 0)
        coef = np.linalg.lstsq(root[:, None] * x / norms, target)[0] / norms
        signal = (x @ coef)[None]
    mean = np.exp(signal)
    excess = (np.square(y - mean) - mean).sum() / np.square(mean).sum()
    return coef, 1 / max(excess, 0.01 / mean.mean())
