"""State-space models on live data. Describe a model once; filter, monitor, smooth and refit with it.

>>> import streamssm as ssm
>>> f = ssm.KalmanFilter(ssm.Model(ssm.Level(var=1469.1), ssm.Gaussian(var=15099)))
>>> out = f.run(ssm.datasets.nile().y)
>>> round(f.loglik, 4)
-633.4646
"""

from streamssm.core.lazy import lazy_names

__version__ = "0.2.0"

__getattr__, __dir__, __all__ = lazy_names(__name__)
