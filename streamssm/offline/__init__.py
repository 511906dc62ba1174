"""Inference on a whole series: an array, a pandas object, or a filter's history."""

from streamssm._lazy import lazy_names

# Each public name and the module that defines it. No module may share a name with a function.
_HOMES: dict[str, str] = {
    "loglik": "likelihood",
    "estimating_equations": "latent.zeger",
    "gaussianity": "latent.distances",
    "QuantileDiagnostics": "diagnostics.quantile",
    "mode": "latent.modes",
    "Mode": "latent.modes",
    "sample_states": "smoothing",
    "smooth": "smoothing",
    "backtest": "backtesting.driver",
    "Backtest": "backtesting.result",
    "Bootstrap": "fitting.resampling",
    "diagnose": "diagnostics.driver",
    "Diagnostics": "diagnostics.result",
    "likelihood_ratio": "fitting.comparison",
    "LikelihoodRatio": "fitting.comparison",
    "fit": "fitting.driver",
    "FitResult": "fitting.result",
    "mcmc": "sampling.driver",
    "MCMCResult": "sampling.result",
    "refit": "refitting",
    "BackgroundRefit": "many.background",
    "fit_many": "many.driver",
    "Fits": "many.result",
    "refit_in_background": "many.background",
    "segment": "segmentation.driver",
    "serial_dependence": "glarma.dependence",
    "Segmentation": "segmentation.result",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
