"""The likelihood of intermittent demand."""

from functools import cached_property

import numpy as np

from streamssm.core.types import Batch
from streamssm.filters.intermittent import take_demand
from streamssm.models.intermittent import IntermittentSystem
from streamssm.offline.fitting.objective import Objective
from streamssm.offline.fitting.space import Values

_GUESSES = {"intermittent.discount": 0.9, "intermittent.dispersion": 1.0, "intermittent.damping": 0.98}


class IntermittentObjective(Objective[IntermittentSystem]):
    """The exact likelihood of all values but the first."""

    resamplings = ()

    @cached_property
    def n_diffuse(self) -> int:
        return 1

    def loglik(self, values: Batch) -> float:
        y, params = self.series.observations[:, 0], tuple(values[name].item() for name in _GUESSES)
        return take_demand(np.zeros(2), params, self.series.rows.dt, y.copy(), np.empty((len(y), 3)))

    def starts(self) -> list[Values]:
        def start(name: str) -> float:
            p = self.space.parameters[name]
            plain = p.value is None and p.prior is None and p.free is not None and p.free.bounds is None
            return _GUESSES[name] if plain else float(p.typical())

        return [{name: np.array(start(name)) for name in self.space.parameters}]
