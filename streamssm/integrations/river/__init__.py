"""streamssm's filters and monitors as River estimators."""

from streamssm._lazy import lazy_names

_HOMES = {
    "AnomalyDetector": "detectors",
    "DriftDetector": "detectors",
    "SupervisedAnomalyDetector": "detectors",
    "Forecaster": "forecasting",
    "Regressor": "forecasting",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
