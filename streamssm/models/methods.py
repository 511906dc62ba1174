"""The registry of what runs with what.

It gives each task's default, the error that names what works, the command line's options and the manual's table. A
method's code is named, not imported, so that it loads at first use and may live in any layer.
"""

import importlib
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeVar, cast

from streamssm.core.errors import ModelError
from streamssm.models.systems.kinds import Kind

if TYPE_CHECKING:
    from streamssm.models.systems.base import System

Task = Literal[
    "filter", "learn", "loglik", "smooth", "sample_states", "mode", "diagnose", "fit", "mcmc", "refit", "renew"
]
Result = TypeVar("Result")


class Method(NamedTuple):
    """One way to do a task for some kinds of system. `place` is "module:name" within the package."""

    task: Task
    kinds: Kind
    name: str
    place: str

    @property
    def title(self) -> str:
        """The name of its class or function."""
        return self.place.partition(":")[2]

    def load(self, result: type[Result]) -> Callable[..., Result]:
        """Its class or function, which returns a `result`."""
        return _imported(self.place)


@cache
def _imported(place: str) -> Callable[..., Result]:
    module, _, name = place.partition(":")
    return getattr(importlib.import_module(f"streamssm.{module}"), name)


def _each(task: Task, kinds: Kind, names: str, place: str) -> list[Method]:
    """A method for each of the names, which also fill any {} in the place."""
    return [Method(task, kinds, name, place.format(name)) for name in names.split()]


GAUSSIAN, MIXTURE, NON_GAUSSIAN, LINEAR = Kind.GAUSSIAN, Kind.MIXTURE, Kind.NON_GAUSSIAN, Kind.LINEAR
ADDITIVE, SIMULATED, SWITCHING, GLARMA = Kind.ADDITIVE, Kind.SIMULATED, Kind.SWITCHING, Kind.GLARMA

# Within a task, the first method that runs a kind of system is its default.
METHODS = [
    # A class, made as (model, **options).
    Method("filter", GAUSSIAN, "kalman", "filters.gaussian.kalman:KalmanFilter"),
    Method("filter", LINEAR, "laplace", "filters.gaussian.laplace.filter:LaplaceFilter"),
    Method("filter", GAUSSIAN | ADDITIVE, "unscented", "filters.gaussian.nonlinear.unscented:UnscentedKalmanFilter"),
    Method("filter", GAUSSIAN | ADDITIVE, "extended", "filters.gaussian.nonlinear.extended:ExtendedKalmanFilter"),
    Method("filter", GAUSSIAN | ADDITIVE, "ensemble", "filters.gaussian.ensemble.filter:EnsembleKalmanFilter"),
    Method("filter", SIMULATED, "particle", "filters.smc.particle:ParticleFilter"),
    Method("filter", SIMULATED, "auxiliary", "filters.smc.auxiliary:AuxiliaryFilter"),
    Method("filter", SWITCHING | MIXTURE, "switching", "filters.regimes.switching.filter:SwitchingFilter"),
    Method("filter", SWITCHING, "particle", "filters.smc.particle:ParticleFilter"),
    Method("filter", SWITCHING, "auxiliary", "filters.smc.auxiliary:AuxiliaryFilter"),
    Method("filter", GLARMA, "glarma", "filters.glarma:GlarmaFilter"),
    Method("filter", Kind.INTERMITTENT, "intermittent", "filters.intermittent:IntermittentFilter"),
    Method("filter", Kind.TRANSFORMED, "transformed", "filters.combined.transformed:TransformedFilter"),
    Method("filter", Kind.AVERAGE, "average", "filters.combined.average:AverageFilter"),
    Method("filter", LINEAR, "discount", "filters.gaussian.discount.filter:DiscountFilter"),
    Method("filter", LINEAR, "changepoint", "filters.regimes.changepoint.filter:ChangepointFilter"),
    Method(
        "learn", LINEAR | SWITCHING, "particle-learning", "filters.learning.particle_learning:ParticleLearningFilter"
    ),
    Method("learn", LINEAR | SWITCHING, "storvik", "filters.learning.storvik:StorvikFilter"),
    Method("learn", SIMULATED | SWITCHING | GLARMA, "liu-west", "filters.learning.liu_west:LiuWestFilter"),
    Method("learn", SIMULATED | SWITCHING | GLARMA, "smc2", "filters.learning.smc2:SMC2Filter"),
    # (system, series, n_draws, seed, **options) gives the value and its standard error; "auto" adds what it chose.
    *_each("loglik", GAUSSIAN, "exact laplace importance ais ep corrected", "offline.smoothing.gaussian:exact_loglik"),
    *_each("loglik", NON_GAUSSIAN, "auto laplace importance ep", "offline.smoothing.latent.likelihoods:{}_loglik"),
    Method("loglik", NON_GAUSSIAN, "ais", "offline.smoothing.latent.likelihoods:importance_loglik"),
    Method("loglik", NON_GAUSSIAN, "corrected", "offline.fitting.latent.expansion:corrected_loglik"),
    *_each("loglik", ADDITIVE, "unscented extended", "offline.smoothing.nonlinear:{}_loglik"),
    Method("loglik", SIMULATED, "particle", "offline.smoothing.particle.likelihood:particle_loglik"),
    *_each("loglik", SWITCHING | MIXTURE, "kim imm single", "offline.smoothing.switching.passes:{}_loglik"),
    Method("loglik", SWITCHING, "particle", "offline.smoothing.switching.passes:particle_loglik"),
    Method("loglik", GLARMA, "exact", "offline.smoothing.glarma:exact_loglik"),
    Method("loglik", Kind.INTERMITTENT, "exact", "offline.fitting.combined:filtered_loglik"),
    Method("loglik", Kind.COMBINED, "members", "offline.fitting.combined:filtered_loglik"),
    # (system, series, **options) gives a SmoothResult.
    Method("smooth", GAUSSIAN, "exact", "offline.smoothing.gaussian:exact_smooth"),
    *_each("smooth", GAUSSIAN, "importance laplace ep", "offline.smoothing.latent.smoothing:gaussian_smooth"),
    *_each("smooth", NON_GAUSSIAN, "auto importance laplace ep", "offline.smoothing.latent.smoothing:{}_smooth"),
    *_each("smooth", ADDITIVE, "unscented extended", "offline.smoothing.nonlinear:{}_smooth"),
    Method("smooth", Kind.SAMPLED, "particle", "offline.smoothing.particle.backward:particle_smooth"),
    Method("smooth", Kind.SAMPLED, "fixed_lag", "offline.smoothing.particle.fixed_lag:fixed_lag_smooth"),
    Method("smooth", SWITCHING, "auto", "offline.smoothing.switching.smoothing:auto_smooth"),
    Method("smooth", SWITCHING | MIXTURE, "kim", "offline.smoothing.switching.smoothing:kim_smooth"),
    Method("smooth", SWITCHING, "particle", "offline.smoothing.switching.smoothing:particle_smooth"),
    Method("smooth", GLARMA, "exact", "offline.smoothing.glarma:exact_smooth"),
    # (system, series, n_draws, seed, **options) gives paths (n_draws, n, state_dim).
    *_each("sample_states", GAUSSIAN, "exact importance laplace ep", "offline.smoothing.gaussian:exact_draws"),
    *_each("sample_states", NON_GAUSSIAN, "importance laplace ep", "offline.smoothing.latent.smoothing:{}_draws"),
    Method("sample_states", Kind.SAMPLED, "particle", "offline.smoothing.particle.backward:particle_draws"),
    *_each("sample_states", SWITCHING, "auto kim particle", "offline.smoothing.switching.smoothing:{}_draws"),
    # (system, series, max_iter, tol) gives a Mode.
    Method("mode", GAUSSIAN, "exact", "offline.smoothing.latent.modes:gaussian_mode"),
    Method("mode", NON_GAUSSIAN, "newton", "offline.smoothing.latent.modes:latent_mode"),
    Method("mode", ADDITIVE, "gauss_newton", "offline.smoothing.latent.nonlinear:nonlinear_mode"),
    # (system, series, **options) gives Diagnostics or QuantileDiagnostics.
    Method("diagnose", GAUSSIAN, "innovations", "offline.diagnostics.gaussian:gaussian_diagnostics"),
    Method("diagnose", NON_GAUSSIAN, "laplace", "offline.diagnostics.replayed:laplace_diagnostics"),
    Method("diagnose", SWITCHING, "switching", "offline.diagnostics.replayed:switching_diagnostics"),
    Method("diagnose", ADDITIVE, "unscented", "offline.diagnostics.replayed:unscented_diagnostics"),
    Method("diagnose", SIMULATED, "particle", "offline.diagnostics.replayed:particle_diagnostics"),
    Method("diagnose", GLARMA, "exact", "offline.diagnostics.replayed:glarma_diagnostics"),
    # An Objective class, by the name of its likelihood.
    *_each("fit", GAUSSIAN, "exact diffuse", "offline.fitting.gaussian.objective:GaussianObjective"),
    Method("fit", GAUSSIAN, "concentrated", "offline.fitting.gaussian.concentrated:ConcentratedObjective"),
    *_each("fit", GAUSSIAN, "laplace importance ais ep", "offline.fitting.latent.objective:ExactObjective"),
    Method("fit", NON_GAUSSIAN, "laplace", "offline.fitting.latent.objective:LaplaceObjective"),
    Method("fit", NON_GAUSSIAN, "importance", "offline.fitting.latent.importance:ImportanceObjective"),
    Method("fit", NON_GAUSSIAN, "ais", "offline.fitting.latent.importance:LinearisedObjective"),
    Method("fit", NON_GAUSSIAN, "ep", "offline.fitting.latent.objective:PropagationObjective"),
    Method("fit", LINEAR, "corrected", "offline.fitting.latent.expansion:CorrectedObjective"),
    Method("fit", LINEAR, "relative", "offline.fitting.latent.importance:RelativeObjective"),
    Method("fit", ADDITIVE, "unscented", "offline.fitting.approximate:UnscentedObjective"),
    Method("fit", ADDITIVE, "extended", "offline.fitting.approximate:ExtendedObjective"),
    Method("fit", SWITCHING | MIXTURE, "kim", "offline.fitting.switching:KimObjective"),
    Method("fit", SWITCHING | MIXTURE, "imm", "offline.fitting.switching:ImmObjective"),
    Method("fit", SWITCHING | MIXTURE, "single", "offline.fitting.switching:SingleObjective"),
    Method("fit", GLARMA, "exact", "offline.fitting.glarma.objective:GlarmaObjective"),
    Method("fit", Kind.INTERMITTENT, "exact", "offline.fitting.intermittent:IntermittentObjective"),
    Method("fit", Kind.COMBINED, "members", "offline.fitting.combined:CombinedObjective"),
    Method("fit", SIMULATED, "particle", "offline.fitting.particle.objective:ParticleObjective"),
    # A Chain, made as (system, series, rng, settings).
    Method("mcmc", GAUSSIAN, "pmmh", "offline.sampling.exact:ExactMetropolis"),
    Method("mcmc", GLARMA, "pmmh", "offline.sampling.exact:ObservationDriven"),
    Method("mcmc", Kind.FAMILY, "importance", "offline.sampling.importance:ImportanceChain"),
    Method("mcmc", SIMULATED, "pmmh", "offline.sampling.pmmh:ParticleMarginal"),
    Method("mcmc", GAUSSIAN, "gibbs", "offline.sampling.gibbs:Gibbs"),
    Method("mcmc", Kind.SAMPLED, "gibbs", "offline.sampling.paths:gibbs_chain"),
    Method("mcmc", Kind.SAMPLED, "particle_gibbs", "offline.sampling.paths:ParticleGibbs"),
    Method("mcmc", SWITCHING, "gibbs", "offline.sampling.switching.gibbs:RegimeGibbs"),
    Method("mcmc", SWITCHING, "pmmh", "offline.sampling.switching.pmmh:marginal_chain"),
    # (request) gives the Renewal of a learner's cloud, for refit="auto".
    Method("renew", SIMULATED | SWITCHING | GLARMA, "tempering", "offline.sampling.live:renew"),
    # (live, **options) gives a new object of the same class. The name is a tag; a class's own comes before its bases'.
    Method("refit", LINEAR, "Bank", "offline.fitting.many.driver:refit_bank"),
    Method("refit", LINEAR, "ChangepointFilter", "offline.fitting.changepoint:refit_changepoint"),
    Method("refit", LINEAR, "DiscountFilter", "offline.fitting.approximate:refit_discount"),
    Method("refit", GAUSSIAN | ADDITIVE, "LinearisingFilter", "offline.fitting.approximate:refit_linearising"),
    Method("refit", SIMULATED, "CloudFilter", "offline.fitting.particle.objective:refit_particles"),
    Method("refit", SIMULATED | SWITCHING | GLARMA, "Learner", "offline.sampling.renewal:refit_learner"),
    Method("refit", SWITCHING | MIXTURE, "SwitchingFilter", "offline.fitting.switching:refit_switching"),
    Method("refit", Kind.AVERAGE, "AutoFilter", "offline.automatic.driver:refit_auto"),
    Method("refit", Kind.ANY, "Filter", "offline.refitting:refit_filter"),
    Method("refit", Kind.ANY, "Monitor", "offline.refitting:refit_monitor"),
]


@cache
def offered(task: Task, kind: Kind = Kind.ANY) -> dict[str, Method]:
    """The task's methods for a kind of system, by name, with the default first."""
    found: dict[str, Method] = {}
    for method in METHODS:
        if method.task == task and method.kinds & kind:
            found.setdefault(method.name, method)
    return found


def choose(task: Task, system: "System", name: str = "auto", option: str = "method", instead: str = "") -> Method:
    """The named method, or the default. `instead` says what to use for a system that has none; by default, a filter."""
    methods = offered(task, system.kind)
    if not methods:
        instead = "" if instead == "smooth" and not offered("smooth", system.kind) else instead
        raise ModelError(f"{task} cannot run {system.description}; use {instead or filters_for(system)}")
    if name == "auto":
        return next(iter(methods.values()))
    if name not in methods:
        choices = " or ".join(f"{option}={choice!r}" for choice in methods)
        raise ModelError(f"{task} has no {option}={name!r} for {system.description}; use {choices}")
    return methods[name]


def filters_for(system: "System") -> str:
    """The best filters for the system, for an error message: the default, and particles where that is not exact."""
    methods = offered("filter", system.kind)
    names = [next(iter(methods)), *["particle"] * ("particle" in methods and system.kind is not GAUSSIAN)]
    first = ", once streamssm.offline.fit has given the unknowns values" if system.lacking else ""
    return " or ".join(methods[name].title for name in dict.fromkeys(names)) + first


def cannot_run(system: "System", taker: str) -> ModelError:
    return ModelError(f"{taker} cannot run {system.description}; use {filters_for(system)}")


def require(system: "System", task: Task, name: str) -> None:
    """Refuses a system that the named filter or learner cannot run."""
    if name not in offered(task, system.kind):
        raise cannot_run(system, offered(task)[name].title)


def concrete_as(system: "System", expected: type[Result], taker: str) -> Result:
    """The system at its current values, if it is of the expected class; else an error that names a filter for it."""
    if not isinstance(system.template, expected):
        raise cannot_run(system, taker)
    return cast(Result, system.concrete())
