"""A quick way into a particle filter's step, for one plain number a step after the last."""

import numpy as np

from streamssm.core.rows import Step
from streamssm.core.types import Array, Json
from streamssm.filters.smc.filter import RESAMPLE, CloudFilter
from streamssm.models.base import BaseModel
from streamssm.models.families import Family
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.switching import SwitchingSystem
from streamssm.particles._linear import NO_PARENTS
from streamssm.particles._random import PURPOSES


class ShortcutFilter(CloudFilter, tag="ShortcutFilter"):
    """A cloud filter whose parameters are all known, so that its dynamics never change."""

    _looks_ahead = False  # whether y has a say in the choice of parents

    def __init__(self, model: BaseModel, **options: Json) -> None:
        super().__init__(model, **options)
        system = self._dynamics.system
        self._admits = (
            system.admits if isinstance(system, LinearSystem | SwitchingSystem) and system.obs_dim == 1 else None
        )
        linear = system.regimes if isinstance(system, SwitchingSystem) else [system]
        self._admits_all = all(type(s.obs).invalid is Family.invalid for s in linear if isinstance(s, LinearSystem))
        self._y, self._step = np.empty(1), Step(0, 1.0, {})
        self._y_entry = self._y.data  # a memoryview is set faster than an array

    def _accept(self, values: Array, step: Step) -> float:
        logp = super()._accept(values, step)
        if self._width == 1 and self._lineage is None and self._dynamics.needs_no_inputs and not self._bound.inputs:
            keeps_inputs = self._history is not None and self._bound.takes_any_input
            self._shortcut = None if keeps_inputs else self._take_number
        return logp

    def _take_number(self, y: float) -> float:
        """The same step without the general reading of y and its time, which costs as much as 1,000 particles."""
        if not (-1e300 < y < 1e300 and (self._admits_all or (self._admits and self._admits(y)))):
            return np.nan
        with self._lock:
            cloud, count, regular = self._state, self._steps, self._dynamics.regular
            if cloud is None or count >= self._next_check:
                return np.nan
            self._y_entry[0], key = y, self._root + count * PURPOSES  # type: ignore[call-overload]
            if regular is not None and not self._looks_ahead:
                uneven = cloud.is_uneven(self._ess_threshold)
                parents = cloud.resample(self._resampling, key + RESAMPLE) if uneven else NO_PARENTS
                if (logp := cloud.repeat(regular, self._y, key, parents)) == logp:
                    return logp
            self._step.count, self._step.index = count, self._index + 1  # type: ignore[operator]
            return self._assimilate(cloud, self._y, self._step)[0]
