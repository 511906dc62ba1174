"""The dynamics that suit a system."""

from streamssm.core.errors import ModelError
from streamssm.core.types import Batch
from streamssm.filters.smc.conditional import ConditionalDynamics
from streamssm.filters.smc.custom import CustomDynamics
from streamssm.filters.smc.dynamics import Dynamics
from streamssm.filters.smc.linear import LinearDynamics
from streamssm.filters.smc.switching import SwitchingDynamics
from streamssm.filters.smc.traced import TracedDynamics
from streamssm.models.methods import cannot_run
from streamssm.models.part import check_state_count
from streamssm.models.systems.additive import AdditiveSystem
from streamssm.models.systems.base import System
from streamssm.models.systems.built import AnySwitching, BuiltSystem
from streamssm.models.systems.conditional import ConditionalSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.models.systems.markov import MarkovSystem
from streamssm.models.systems.switching import SwitchingSystem


def dynamics_of(system: System, values: Batch | None = None, method: str = "a particle method") -> Dynamics:
    """The system's dynamics at these values, or at its current ones. Errors name the `method`."""
    if not isinstance(
        system.template, LinearSystem | AdditiveSystem | MarkovSystem | ConditionalSystem | SwitchingSystem
    ):
        raise cannot_run(system, method)
    if values is None:
        system = system.concrete()
        values = system.values()
    if isinstance(system, LinearSystem):
        return LinearDynamics(system, values)
    if isinstance(system, ConditionalSystem):
        return ConditionalDynamics(system, values)
    if isinstance(system, AnySwitching):
        return SwitchingDynamics(system, values)
    if isinstance(system, BuiltSystem):
        if any(value.shape[-1] > 1 for value in values.values()):
            raise ModelError(
                f"{method} cannot give each particle its own values in a Parametric that builds a "
                f"{type(system.template.model).__name__}; put the priors in that model itself, or use SMC2Filter"
            )
        return dynamics_of(system.each(values)[0], method=method)
    check_state_count(system.state_dim, f"the model of {method}", "; use EnsembleKalmanFilter")
    markov = system.markov if isinstance(system, AdditiveSystem) else system
    assert isinstance(markov, MarkovSystem)
    return (TracedDynamics if markov.is_compiled else CustomDynamics)(markov, values)
