"""`offline.segment`: its time on the studies of Davis and Rodriguez-Yam and, run as a script, its accuracy."""

import numpy as np

import streamssm as ssm
from bench import changepoint_series
from bench.break_studies import STUDIES
from bench.harness import Row, best_seconds

PUBLISHED_SECONDS = dict(zip(STUDIES, (267, 1_049, 269), strict=True))
ALLOWED_SECONDS = 5


def _breaks(study, y):
    return ssm.offline.segment(y, ssm.Poisson() if study.counts else ssm.Volatility()).breaks


def rows():
    for name, study in STUDIES.items():
        y, published = study.simulate(0), PUBLISHED_SECONDS[name]
        seconds = best_seconds(lambda study=study, y=y: _breaks(study, y), repeats=2)
        yield Row(f"segment: {name}", seconds, "as published", published, "s", published / ALLOWED_SECONDS)


def adwin(y):
    from river.drift import ADWIN

    detector, marks = ADWIN(clock=1), []
    for t, value in enumerate((y - y.mean()) / y.std()):
        detector.update(value)
        if detector.drift_detected:
            marks.append(t)
    return marks


def pelt(cost, n_params):
    """ruptures' exact search on the standardised series, with the Schwarz penalty."""

    def detect(y):
        import ruptures

        columns = [(y - y.mean()) / y.std()] + [np.ones(len(y)), np.arange(len(y))] * (cost == "linear")
        search = ruptures.Pelt(cost, min_size=5, jump=2).fit(np.column_stack(columns))
        return search.predict(pen=(n_params + 1) * np.log(len(y)))[:-1]

    return detect


def main():
    detectors = {
        "segment": lambda y: ssm.offline.segment(y).breaks,
        "no marks": lambda y: [],
        "ADWIN": adwin,
        "PELT level": pelt("l2", 1),
        "PELT line": pelt("linear", 2),
    }
    scores = {name: changepoint_series.scores(detect, seed=2) for name, detect in detectors.items()}
    print(f"{'F1, margin 5':24}", *(f"{name:>11}" for name in scores))
    for kind in changepoint_series.KINDS:
        print(f"{kind:24}", *(f"{found[kind]:11.2f}" for found in scores.values()))
    print(f"{'mean':24}", *(f"{np.mean(list(found.values())):11.2f}" for found in scores.values()))

    for name, study in STUDIES.items():
        series = [study.simulate(seed) for seed in range(20)]
        found = [_breaks(study, y) for y in series]
        ours = np.median([min((abs(place - study.at) for place in breaks), default=study.n) for breaks in found])
        informed = np.median([abs(study.informed_break(y) - study.at) for y in series])
        counts = np.bincount([len(breaks) for breaks in found]).tolist()
        print(
            f"{name}: median error {ours:g}, knowing the parameters {informed:g}; runs with 0, 1, ... breaks {counts}"
        )


if __name__ == "__main__":
    main()
