"""What `rolling_backtest` returns."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np

from streamssm.core.tabulation import number, table
from streamssm.core.types import Array
from streamssm.offline.forecasting.columns import Frame
from streamssm.offline.forecasting.origins import Plan, Trial

# Makes a table from the place of each row's key (or None for no keys), columns of times, and other columns.
Maker = Callable[[Array | None, Mapping[str, Array], Mapping[str, Array]], Frame]

_NAMES = {
    "mase": "MASE",
    "scaled_pinball": "Scaled pinball loss",
    "coverage": "Coverage",
    "mae": "MAE",
    "rmse": "RMSE",
    "bias": "Mean error (y - forecast)",
    "pinball": "Pinball loss",
}
_BRIEF = {"mase": "MASE", "scaled_pinball": "pinball", "coverage": "coverage"}
_MOST_LINES = 24


class RollingBacktest:
    """The forecasts from each origin and their scores, as `rolling_backtest` returns them.

    Each score is a mean over forecasts. `mase` and `scaled_pinball` first divide each error by the mean absolute error
    that the seasonal naive had made before that origin, and leave out the forecasts for which that is 0. `mae`, `rmse`,
    `bias` and `pinball` are in the units of y, and `coverage` is the share of values in their interval. The seasonal
    naive has the same scores, as `naive_mase` and so on. The tables are of the kind that came in.

    Attributes
    ----------
    keys, periods : lists
        The keys that were scored, and the seasonal naive's period for each. A single series has the key None.
    skipped : dict
        The reason for each key that has no score.
    horizon, level
        As they were given.

    Examples
    --------
    >>> import streamssm as ssm
    >>> result = ssm.offline.rolling_backtest(ssm.datasets.nile().y, horizon=2, model=ssm.Model(ssm.Level()))
    >>> result.scores["scored"], result.by_step["step"].tolist()
    (10, [1, 2])
    """

    def __init__(self, trials: Mapping[Hashable, Trial | str], plan: Plan, make: Maker) -> None:
        self._trials = {key: own for key, own in trials.items() if not isinstance(own, str)}
        self.skipped = {key: own for key, own in trials.items() if isinstance(own, str)}
        self.keys, self.periods = list(self._trials), [own.period for own in self._trials.values()]
        self.horizon, self.level, self._make = plan.horizon, plan.level, make
        each = [own.rows for own in self._trials.values()]
        self._rows = {name: np.concatenate([rows[name] for rows in each]) for name in each[0]}
        self._places = np.flatnonzero([not isinstance(own, str) for own in trials.values()])
        self._key_of_row = np.repeat(np.arange(len(each)), [len(rows["y"]) for rows in each])

    @cached_property
    def scores(self) -> dict[str, float]:
        """The scores over all keys, origins and steps, and the numbers of forecasts `scored` and of `fallbacks`."""
        return {name: values.item() for name, values in self._scores(0 * self._key_of_row).items()}

    @property
    def by_step(self) -> Frame:
        """The scores for each `step` ahead, from 1 to the horizon."""
        return self._make(None, {}, self._by_step)

    @property
    def by_key(self) -> Frame:
        """The scores for each key, with the seasonal naive's `period`."""
        return self._make(self._places, {}, self._by_key)

    @property
    def forecasts(self) -> Frame:
        """A row for each key, `origin` and `time`: the `step`, `y`, both forecasts, and the MASE's `scale`."""
        others = dict(self._rows)
        return self._make(self._places[self._key_of_row], {n: others.pop(n) for n in ("origin", "time")}, others)

    def series(self, key: Hashable = None) -> tuple[Array, Array, dict[str, Array]]:
        """One key's times and values, and its columns of `forecasts` as arrays.

        Parameters
        ----------
        key : optional
            One of `keys`. A key of several columns is a tuple.
        """
        if key not in self._trials:
            raise KeyError(f"{key!r} has no score: {self.skipped.get(key, f'the keys are such as {self.keys[0]!r}')}")
        trial = self._trials[key]
        return trial.time, trial.y, dict(trial.rows)

    @cached_property
    def _by_step(self) -> dict[str, Array]:
        steps, groups = np.unique(self._rows["step"], return_inverse=True)
        return {"step": steps} | self._scores(groups)

    @cached_property
    def _by_key(self) -> dict[str, Array]:
        return {"period": np.array(self.periods)} | self._scores(self._key_of_row)

    def _scores(self, groups: Array) -> dict[str, Array]:
        rows, counts = self._rows, np.bincount(groups)
        y, has_scale = rows["y"], rows["scale"] > 0

        def mean(values: Array) -> Array:
            return np.bincount(groups, values) / counts

        def scaled(values: Array) -> Array:
            return np.bincount(groups, np.where(has_scale, values / rows["scale"], 0)) / np.bincount(groups, has_scale)

        scores = {"scored": counts, "fallbacks": np.bincount(groups, rows["fallback"] != "").astype(int)}
        with np.errstate(all="ignore"):
            for whose in ("", "naive_"):
                error, pinball = y - rows[f"{whose}forecast"], rows[f"{whose}pinball"]
                own = {"mase": scaled(abs(error)), "scaled_pinball": scaled(pinball)}
                own["coverage"] = mean((rows[f"{whose}lower"] <= y) & (y <= rows[f"{whose}upper"]))
                own |= {"mae": mean(abs(error)), "rmse": np.sqrt(mean(error**2)), "bias": mean(error)}
                scores |= {whose + name: values for name, values in (own | {"pinball": mean(pinball)}).items()}
        return scores

    def summary(self) -> str:
        """The scores beside the seasonal naive's: overall, by step, and for the keys where the model does worst."""
        scores, periods = self.scores, sorted(set(self.periods))
        origins = max(len(np.unique(own.rows["origin"])) for own in self._trials.values())
        names = _NAMES | {"coverage": f"Coverage of the {100 * self.level:.6g}% interval"}
        lines = [[text, number(scores[name], 4), number(scores[f"naive_{name}"], 4)] for name, text in names.items()]
        sentences = [
            f"{scores['scored']:,} forecasts of {len(self.keys):,} series, from {origins} origin{'s' * (origins > 1)} "
            f"and up to {self.horizon} step{'s' * (self.horizon > 1)} ahead.",
            f"The seasonal naive's period is {periods[0]}{f' to {periods[-1]}' * (len(periods) > 1)}.",
        ]
        for count, text in (
            (scores["fallbacks"], "Fallbacks, which are scored with the model's forecasts"),
            ((self._rows["scale"] == 0).sum(), "Forecasts without a scaled score, as their past never varied"),
            (len(self.skipped), "Series without a score"),
        ):
            sentences += [f"{text}: {count:,}."] * bool(count)
        parts = ["\n".join(sentences), table([["Score", "model", "naive"], *lines])]
        steps = self._by_step["step"]
        if len(steps) > 1:
            shown = np.unique(np.linspace(0, len(steps) - 1, _MOST_LINES).round().astype(int))
            parts.append(_brief("Steps ahead", list(map(str, steps)), self._by_step, shown))
        if len(self.keys) > 1:
            own = self._by_key
            with np.errstate(all="ignore"):
                worst = np.argsort(-own["mase"] / own["naive_mase"], kind="stable")[:_MOST_LINES]
            title = f"The {len(worst)} worst keys" if len(worst) < len(self.keys) else "Keys, worst first"
            parts.append(_brief(title, list(map(key_text, self.keys)), own, worst))
            wins = (own["mae"] < own["naive_mae"]).sum()
            parts.append(f"The model's MAE is below the naive's for {wins:,} of {len(self.keys):,} series.")
        return "\n\n".join(parts)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        mase, naive = (number(self.scores[name], 3) for name in ("mase", "naive_mase"))
        return f"<RollingBacktest of {len(self.keys):,} series: MASE {mase}, and {naive} for the seasonal naive>"


def key_text(key: Hashable) -> str:
    text = ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _brief(title: str, labels: Sequence[str], scores: Mapping[str, Array], shown: Array) -> str:
    """Each scaled score, followed by the naive's."""
    names = [whose + name for name in _BRIEF for whose in ("", "naive_")]
    body = [[labels[i], *(number(scores[name][i], 3) for name in names)] for i in shown]
    return table([[title, *(_BRIEF.get(name, "naive") for name in names)], *body])
