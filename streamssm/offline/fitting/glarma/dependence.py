"""Tests of serial dependence in a fitted GLARMA model."""

from typing import NamedTuple

import numpy as np

from streamssm.core.described import remade
from streamssm.core.errors import ModelError
from streamssm.models.glarma.model import GLARMA
from streamssm.models.systems.base import bind
from streamssm.offline.fitting.driver import fit
from streamssm.offline.fitting.result import FitResult

_SERIAL = ("glarma.ar", "glarma.ma")


class ChiSquare(NamedTuple):
    statistic: float
    pvalue: float
    df: int


class SerialDependence(NamedTuple):
    """Two tests that all the unknown AR and MA coefficients are 0, and the fit in which they are."""

    wald: ChiSquare
    likelihood_ratio: ChiSquare
    null: FitResult

    def summary(self) -> str:
        tests = {"Wald": self.wald, "likelihood ratio": self.likelihood_ratio}
        lines = [f"  {name:18}{t.statistic:10.3f} on {t.df} df, p = {t.pvalue:.3g}" for name, t in tests.items()]
        return "\n".join(["Serial dependence", *lines])


def serial_dependence(result: FitResult) -> SerialDependence:
    """The Wald and likelihood-ratio tests of a fitted `GLARMA` against its plain regression (Dunsmuir 2014).

    An estimated power is held at its estimate. With no dependence it is not identified, and nor are an AR and an MA
    coefficient at the same lag, so the p-values are then only a guide.

    Parameters
    ----------
    result : FitResult
        The maximum likelihood fit of a `GLARMA` with unknown AR or MA terms.

    Returns
    -------
    SerialDependence
        Its `wald` and `likelihood_ratio` each have a `statistic`, a `pvalue` and `df`; `null` is the plain fit.

    Examples
    --------
    >>> import streamssm as ssm
    >>> polio = ssm.datasets.polio()
    >>> result = ssm.offline.fit(ssm.GLARMA(list(polio.inputs), ma_lags=[1, 2, 5]), polio.y, inputs=polio.inputs)
    >>> round(serial_dependence(result).likelihood_ratio.statistic, 2)
    27.19
    """
    from scipy.special import chdtrc

    model = getattr(result, "model", None)
    if not isinstance(model, GLARMA) or result.method != "mle" or not set(_SERIAL) & set(model.free):
        raise ModelError("serial_dependence takes the maximum likelihood fit of a GLARMA with unknown AR or MA terms")
    unknown = [bind(model).parameters[name] for name in _SERIAL if name in model.free]
    zeroed: dict[str, object] = {
        p.name.removeprefix("glarma."): np.where(p.transform.entries, 0.0, p.typical()) for p in unknown
    }
    power = {"residuals": model.params["glarma.power"]} if "glarma.power" in model.free else {}
    null = fit(remade(model, zeroed | power), result.series)

    estimates = np.concatenate([p.typical()[p.transform.entries] for p in unknown])
    tested = [label.startswith(_SERIAL) for label in result.labels]
    cov, df = result.cov[np.ix_(tested, tested)], len(estimates)
    wald = float(estimates @ np.linalg.solve(cov, estimates)) if np.isfinite(cov).all() else np.nan
    ratio = max(2 * (result.loglik - null.loglik), 0.0)
    first, second = (ChiSquare(value, float(chdtrc(df, value)), df) for value in (wald, ratio))
    return SerialDependence(first, second, null)
