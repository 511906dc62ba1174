"""What `fit_many` returns."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamssm.core.series import frame
from streamssm.core.types import Array
from streamssm.filters.banks.bank import Bank
from streamssm.filters.banks.transfer import restart
from streamssm.offline.fitting.result import FitResult


class Fits(Mapping[Any, FitResult]):
    """The `FitResult` of each key, in the order given. `failed` maps each key that has none to the reason."""

    def __init__(self, model: Any, fits: dict[Any, FitResult], failed: dict[Any, str]) -> None:
        self.model, self._fits, self.failed = model, fits, failed

    def __getitem__(self, key: Any) -> FitResult:
        if key in self.failed:
            raise KeyError(f"the fit of {key!r} failed: {self.failed[key]}")
        return self._fits[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def params(self) -> dict[str, Array]:
        """Each unknown's estimates, with the keys along the first axis."""
        shapes = {name: self.model._parameters[name].shape for name in self.model.free}
        return {
            name: np.reshape([fit.params[name] for fit in self.values()], (len(self), *shape))
            for name, shape in shapes.items()
        }

    def bank(self, *, history: int | str = 0, catch_up: bool = True) -> Bank:
        """A bank in which each fitted key has its own estimates and, if `catch_up`, has taken its series.

        A key that comes later starts with the model's values or, where it lacks any, those of the most central fit.
        """
        model, params, series = self.model, self.params, [fit.series for fit in self.values()]
        if model._lacking and series:
            model = central_model(model, params)
        clock = series[0].rows.timeline if series else None
        options = {"freq": clock.freq, "snap": clock.snap} if clock else {}
        bank = Bank(model, list(self), params=params, history=history, **options)
        if catch_up:
            restart(bank, list(self), {}, series)
        return bank

    def to_pandas(self) -> Any:
        """A data frame by key: the estimates, `loglik`, `aic`, `bic`, `n_obs` and `converged`."""
        names = ("loglik", "aic", "bic", "n_obs", "converged")
        columns = self.params | {name: np.array([getattr(fit, name) for fit in self.values()]) for name in names}
        return frame(columns, np.fromiter(self, object, len(self))).rename_axis("key")

    def __repr__(self) -> str:
        unsettled = sum(not fit.converged for fit in self.values())
        return f"<Fits of {len(self)} series, of which {unsettled} did not converge; {len(self.failed)} more failed>"


def central_model(model: Any, params: dict[str, Array]) -> Any:
    """At the fit whose estimates rank nearest the middle. Medians taken apart need not form a valid model."""
    entries = np.hstack([values.reshape(len(values), -1) for values in params.values()])
    ranks = entries.argsort(axis=0, kind="stable").argsort(axis=0)
    central = abs(ranks - (len(ranks) - 1) / 2).sum(axis=1).argmin()
    return model.with_params({name: values[central] for name, values in params.items()})
