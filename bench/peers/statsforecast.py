"""Times statsforecast's fits. It reads the series of each workload from the JSON file that it is given."""

import json
import sys
import time
import warnings
from pathlib import Path

sys.path.remove(str(Path(__file__).parent))  # this file must not hide the package of the same name

import numpy as np
from statsforecast.models import ARIMA, AutoETS

MODELS = {
    "ETS(A,N,N)": lambda: AutoETS(model="ANN"),
    "ETS(A,A,A)": lambda: AutoETS(season_length=12, model="AAA", damped=False),
    "ARIMA": lambda: ARIMA(order=(1, 1, 1)),
}


def seconds(make, series):
    start = time.process_time()
    for y in series:
        make().fit(y)
    return time.process_time() - start


warnings.simplefilter("ignore")
workloads = json.loads(Path(sys.argv[1]).read_text())
print(json.dumps({name: min(seconds(MODELS[name], np.array(ys)) for _ in range(15)) for name, ys in workloads.items()}))
