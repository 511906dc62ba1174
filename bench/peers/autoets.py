"""Forecasts by statsforecast's AutoETS. It reads [values, period, horizon] for each series from a JSON file."""

import json
import sys
import time
import warnings
from pathlib import Path

sys.path.remove(str(Path(__file__).parent))  # a file there must not hide the package of the same name

import numpy as np
from statsforecast.models import AutoETS


def forecast(y, period, horizon):
    found = AutoETS(season_length=period).forecast(np.array(y), horizon, level=[95])
    return [found[key].tolist() for key in ("mean", "lo-95", "hi-95")]


warnings.simplefilter("ignore")
series = json.loads(Path(sys.argv[1]).read_text())
forecast(*series[0])
start = time.process_time()
forecasts = [forecast(*one) for one in series]
print(json.dumps({"seconds": time.process_time() - start, "forecasts": forecasts}))
