"""Starting values for a family that is not Gaussian."""

import math
from typing import cast

import numpy as np

from streamssm.core.described import remade
from streamssm.core.errors import DataError, ModelError
from streamssm.core.series import Series
from streamssm.models.families import Gaussian, Volatility
from streamssm.models.systems.base import bind
from streamssm.models.systems.components import ComponentSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.fitting.gaussian.objective import GaussianObjective
from streamssm.offline.fitting.space import Values, as_batch
from streamssm.offline.fitting.starts import rough_values

# The mean and variance of the log of a squared standard normal.
_LOG_SQUARE_MEAN, _LOG_SQUARE_VAR = -np.euler_gamma - math.log(2), math.pi**2 / 2
_OFFSET = 0.02  # of the mean square


def first_values(system: LinearSystem, series: Series) -> list[Values]:
    """The current values where there are any, and else guesses from the data."""
    if isinstance(system, ComponentSystem) and isinstance(system.obs, Volatility):
        cold = any(p.free and p.value is None for p in system.parameters.values())
        if cold and (found := _from_log_squares(system, series)):
            return found
    return [rough_values(system, series)]


def _from_log_squares(system: ComponentSystem, series: Series) -> list[Values]:
    """Quasi-likelihood (Harvey, Ruiz and Shephard 1994), with Fuller's (1996) offset for returns near 0.

    It can lose a weak volatility altogether, so a persistent one is tried beside it.
    """
    y, own = series.observations, {p.name: p for p in system.obs.declared.values() if p.free}
    guesses = {"loc": np.array(np.nanmean(y)), "df": np.array(8.0)}
    obs = {
        p.name: guesses[key] if p.value is None else p.value
        for key, p in system.obs.declared.items()
        if p.name in own and key in guesses
    }
    squares = (y - system.obs_arguments(system.known | as_batch(obs), series.rows)["loc"][:, None]) ** 2
    if len(obs) < len(own) or not (offset := _OFFSET * np.nanmean(squares)) > 0:
        return []
    logs = np.log(squares + offset) - offset / (squares + offset) - _LOG_SQUARE_MEAN
    noise = Gaussian(min(_LOG_SQUARE_VAR, 0.9 * float(np.nanvar(logs))) or _LOG_SQUARE_VAR)
    linear = cast(LinearSystem, bind(remade(system.model, {"obs": noise})))
    rough = rough_values(system, series, logs) | obs
    for name, p in system.parameters.items():
        if p.free and p.value is None and p.constraint.kind in ("variance", "covariance"):
            rough[name] = rough[name] / 50  # nearly all of the log squares' variance is noise
        elif p.free and p.value is None and p.constraint.kind == "stationary" and p.prior is None:
            rough[name] = np.where(p.transform.entries, 0.9 * np.eye(1, p.shape[-1])[0], rough[name])
    if not linear.free:
        return [rough]
    try:
        objective = GaussianObjective(linear, Series(logs, series.rows))
        return [objective.estimate("mle", 50, 1e-3, [{k: rough[k] for k in linear.free}]).values | obs, rough]
    except (ModelError, DataError):
        return [rough]
