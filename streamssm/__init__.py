"""State-space models on live data. Describe a model once; filter, monitor, smooth and refit with it.

>>> import streamssm as ssm
>>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099)))
>>> out = f.run(ssm.datasets.nile().y)
>>> round(f.loglik, 4)
-633.4646
"""

from streamssm._lazy import lazy_names

__version__ = "0.1.0"

# Each public name and the module that defines it.
_HOMES = {
    # subpackages
    "datasets": "datasets",
    "offline": "offline",
    "particles": "particles",
    "plots": "integrations.plots",
    # errors
    "CheckpointError": "errors",
    "ConvergenceWarning": "errors",
    "DataError": "errors",
    "DegeneracyWarning": "errors",
    "ModelError": "errors",
    # models
    "Custom": "models.custom",
    "Free": "models.values",
    "GLARMA": "models.glarma.model",
    "Input": "models.values",
    "LinearGaussian": "models.linear_gaussian",
    "Model": "models.model",
    "POSITIVE": "models.constraints",
    "PROBABILITY": "models.constraints",
    "VARIANCE": "models.constraints",
    "Nonlinear": "models.nonlinear",
    "Parametric": "models.parametric",
    "Switching": "models.switching",
    "load_model": "models.files",
    # components
    "AR": "models.components.autoregression",
    "ARIMA": "models.components.arima",
    "Component": "models.components.base",
    "Cycle": "models.components.cycle",
    "FixedEffects": "models.components.regression",
    "Intervention": "models.components.intervention",
    "Kinematic": "models.components.kinematic",
    "Level": "models.components.trends",
    "Linear": "models.components.linear",
    "Measure": "models.matrices",
    "Move": "models.matrices",
    "Regression": "models.components.regression",
    "Seasonal": "models.components.seasonal",
    "Trend": "models.components.trends",
    # families
    "Binomial": "models.families",
    "Family": "models.families",
    "Gamma": "models.families",
    "Gaussian": "models.families",
    "GaussianMixture": "models.families",
    "Multinomial": "models.families",
    "NegativeBinomial": "models.families",
    "Poisson": "models.families",
    "StudentT": "models.families",
    "Volatility": "models.families",
    # filters
    "AuxiliaryFilter": "filters.auxiliary",
    "ChangepointFilter": "filters.changepoint.filter",
    "Bank": "filters.banks.bank",
    "Filter": "filters.base",
    "Forecast": "filters.forecast",
    "GlarmaFilter": "filters.glarma",
    "DiscountFilter": "filters.discount.filter",
    "ExtendedKalmanFilter": "filters.nonlinear.extended",
    "KalmanFilter": "filters.kalman",
    "LaplaceFilter": "filters.laplace.filter",
    "ParticleFilter": "filters.particle",
    "UnscentedKalmanFilter": "filters.nonlinear.unscented",
    "LiuWestFilter": "filters.learning.liu_west",
    "ParticleLearningFilter": "filters.learning.particle_learning",
    "SMC2Filter": "filters.learning.smc2",
    "StorvikFilter": "filters.learning.storvik",
    "SwitchingFilter": "filters.switching.filter",
    "load": "filters.checkpoint",
    # monitoring
    "Monitor": "monitoring.monitor",
    "MonitorBank": "monitoring.bank",
}

__all__ = sorted(_HOMES)
__getattr__, __dir__ = lazy_names(__name__, _HOMES)
