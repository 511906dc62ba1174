"""Pictures of results, as `streamssm.plots`. They need matplotlib, which the extra `plot` installs.

Each function returns its `Figure`. It is a new one, unless `ax` is an empty figure, or an axes for each panel.

>>> import streamssm as ssm
>>> fit = ssm.offline.fit(ssm.Model(ssm.Level()), ssm.datasets.nile().y)
>>> figure = ssm.plots.signal(ssm.offline.smooth(fit.model, fit.series))
"""

from streamssm.integrations.plots._changes import incidents, regimes, segments
from streamssm.integrations.plots._forecasts import backtest, forecast
from streamssm.integrations.plots._origins import rolling_backtest
from streamssm.integrations.plots._posterior import posterior
from streamssm.integrations.plots._residuals import diagnostics, pit, quantile_residuals
from streamssm.integrations.plots._states import components, filtered, signal, states

__all__ = [
    "backtest",
    "components",
    "diagnostics",
    "filtered",
    "forecast",
    "incidents",
    "pit",
    "posterior",
    "quantile_residuals",
    "regimes",
    "rolling_backtest",
    "segments",
    "signal",
    "states",
]
