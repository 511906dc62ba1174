# The public names. Editors read them here, and so does `__init__.py`, which imports each at its first use.
from streamssm.integrations.river.automatic import AutoForecaster as AutoForecaster
from streamssm.integrations.river.detectors import AnomalyDetector as AnomalyDetector
from streamssm.integrations.river.detectors import DriftDetector as DriftDetector
from streamssm.integrations.river.detectors import SupervisedAnomalyDetector as SupervisedAnomalyDetector
from streamssm.integrations.river.forecasting import Forecaster as Forecaster
from streamssm.integrations.river.forecasting import Regressor as Regressor
