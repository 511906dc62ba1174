"""The signal's posterior mode, by damped Newton steps (Durbin and Koopman 2012, section 10.6)."""

import math
import warnings
from itertools import compress
from typing import NamedTuple

import numpy as np

from streamssm.core.errors import ConvergenceWarning, DataError, ModelError
from streamssm.core.series import Series
from streamssm.core.types import Array
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.smoothing.latent.density import CompiledDensity, Density, Terms, density_of
from streamssm.offline.smoothing.latent.identification import held, unbounded_states, without_unbounded
from streamssm.offline.smoothing.latent.prior import Prior, Sites, Solution, sites_of
from streamssm.offline.smoothing.latent.undamped import full_steps
from streamssm.offline.smoothing.result import first_few

MAX_ITERATIONS, ENOUGH = 500, 100
# Squared lengths of a step, in posterior standard deviations.
TOLERANCE = 1e-17
_NEAR, _LEVEL = 1e-6, 1e-10
_HALVINGS = 60
KINKS = "if the family's density has a kink, use 'importance' or 'ep'"


class SignalMode(NamedTuple):
    """The mode `signal` with the density's `terms` there, and Laplace's approximation `loglik`."""

    prior: Prior
    density: Density
    signal: Array
    terms: Terms
    loglik: float
    iterations: int
    converged: bool

    @property
    def unidentified(self) -> tuple[str, ...]:
        """The names of the states that the data do not bound."""
        if self.prior.unbounded is None:
            return ()
        return tuple(
            compress(self.prior.system.state_names, np.ravel(unbounded_states(self.prior)[1:].any(axis=(0, 2))))
        )

    def warn_if_unidentified(self) -> None:
        if names := self.unidentified:
            warnings.warn(
                f"the data do not determine {first_few(names)}, as when the counts of one season are all 0 or a "
                "regressor never varies. Their variances are infinite and their values arbitrary; what the data do "
                "determine is unaffected",
                stacklevel=4,
            )


class ImproperError(ModelError):
    """The posterior of a diffuse start has no maximum."""


def signal_mode(
    system: LinearSystem, series: Series, max_iter: int = MAX_ITERATIONS, tol: float = TOLERANCE
) -> SignalMode:
    """At the model's current values, with a warning if the search fails."""
    at_mode = find_mode(Prior.of(system, series), density_of(system, series), None, max_iter, tol)
    if not at_mode.converged and tol:
        message = f"the search for the states' mode did not converge in {at_mode.iterations} iterations; {KINKS}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return at_mode


def approximate_mode(system: LinearSystem, series: Series) -> SignalMode:
    """For a method that only starts from the mode, and can do without reaching it."""
    return find_mode(Prior.of(system, series), density_of(system, series), None, ENOUGH)


def find_mode(
    prior: Prior,
    density: Density,
    near: SignalMode | None = None,
    max_iter: int = MAX_ITERATIONS,
    tol: float = TOLERANCE,
) -> SignalMode:
    """The search starts from the mode `near`, which is that of nearby parameters.

    Where the data do not bound some diffuse directions, the result has a prior that holds those fixed.
    """
    if near is None or near.prior.unbounded is None or not prior.is_diffuse:
        try:
            return _search(prior, density, None if near is None else near.signal, max_iter, tol)
        except ImproperError:
            pass
    elif prior.loads_like(near.prior):
        return _search(held(prior, near.prior.unbounded), density, near.signal, max_iter, tol)
    with np.errstate(all="ignore"):
        found = without_unbounded(prior, density)
    if found is None:
        return _search(prior, density, None, max_iter, tol)
    return _search(found[0], density, found[1], max_iter, tol)


def _search(prior: Prior, density: Density, near: Array | None, max_iter: int, tol: float) -> SignalMode:
    if prior.is_scalar and isinstance(density, CompiledDensity) and max_iter >= ENOUGH:
        signal, work = (density.rough if near is None else near).copy(), np.empty((9, len(density.rough), 1))
        matrices = prior.moving, prior.design, prior.offset, prior.first
        steps, total, loglik = full_steps(*matrices, density.packed, signal, work, tol)
        if steps and math.isfinite(loglik):
            return SignalMode(
                prior, density, signal, Terms(total, work[1], work[2], work[3], True), loglik, steps, True
            )
    with np.errstate(all="ignore"):
        at, terms = _first_step(prior, density, near)
        iterations, last, last_log_det, converged = 1, math.inf, at.log_det, False
        while True:
            sites, target = _newton_target(prior, at.signal, terms)
            step = target.signal - at.signal
            length = abs(float(np.vdot(terms.slope - at.dual, step)))
            settled, last_log_det = last_log_det - target.log_det < 0.3, target.log_det
            if length < _LEVEL and last < _NEAR and not settled and prior.is_diffuse:
                raise improper(prior)  # the density only levels off, and its curvature fades with it
            converged = length < tol or (tol > 0 and last <= length < _NEAR + _rounding(sites))
            if (converged and (settled or not prior.is_diffuse)) or iterations >= max_iter:
                break
            found = _advance(density, at, terms, target, step, length, 1 if not terms.concave else _HALVINGS)
            if found is None and not terms.concave:
                target = _solved(prior, sites_of(at.signal, terms.slope, terms.curvature))
                found = _advance(density, at, terms, target, target.signal - at.signal, length, _HALVINGS)
            if found is None:
                converged = length < _NEAR + _rounding(sites)
                break
            (at, terms), last, iterations = found, length, iterations + 1
    loglik = terms.total - (at.quadratic + target.log_det) / 2
    return SignalMode(prior, density, at.signal, terms, loglik, iterations, converged)


def _first_step(prior: Prior, density: Density, near: Array | None) -> tuple[Solution, Terms]:
    """Takes each observation as Gaussian about a signal that explains it, so that no count is too large."""
    if near is None:
        rough = density.rough
        silent = np.isnan(rough)
        if some := bool(np.count_nonzero(silent)):
            rough = np.where(silent, 0.0 if silent.all() else rough[~silent].mean(), rough)
        _, slope, _, curvature, _ = density.terms(rough)
        if some and curvature.ndim == 2:
            slope, curvature = np.where(silent, 0.0, slope), np.where(silent, 0.0, curvature)
        at = _solved(prior, sites_of(rough, slope, curvature))
    else:
        _, slope, _, curvature, _ = density.terms(near)
        if (found := prior.solve(sites_of(near, slope, curvature))) is None:
            return _first_step(prior, density, None)
        at = found
    terms = density.terms(at.signal)
    if math.isfinite(terms.total):
        return at, terms
    if near is not None:
        return _first_step(prior, density, None)
    bad = ~np.isfinite(density.each(at.signal[..., None])).all(axis=(1, 2))
    raise DataError("y is impossible under the model, or so far from it that its density overflows", int(bad.argmax()))


def _newton_target(prior: Prior, signal: Array, terms: Terms) -> tuple[Sites, Solution]:
    """By the true Hessian if the posterior is concave here, and else by the family's safe curvature."""
    if not terms.concave and (found := prior.solve(sites := sites_of(signal, terms.slope, terms.information))):
        return sites, found
    sites = sites_of(signal, terms.slope, terms.curvature)
    return sites, _solved(prior, sites)


def _solved(prior: Prior, sites: Sites) -> Solution:
    if (found := prior.solve(sites)) is None:
        raise improper(prior) if prior.is_diffuse else ModelError("the states overflow at these values")
    return found


def _advance(
    density: Density, at: Solution, terms: Terms, target: Solution, step: Array, length: float, trials: int
) -> tuple[Solution, Terms] | None:
    """The first of the step and its halves that leads no lower, as far as rounding lets one tell."""
    floor, share, trial = terms.total - at.quadratic / 2, 1.0, target
    floor -= 1e-13 * abs(floor) + (_NEAR if length < _NEAR else 0.0)
    for _ in range(trials):
        found = density.terms(trial.signal)
        short = floor - (found.total - trial.quadratic / 2)
        if short <= 0 or short < 1e-15 * np.vdot(abs(at.dual), abs(at.signal)):
            return trial, found
        share /= 2
        dual = at.dual + share * (target.dual - at.dual)
        quadratic = at.quadratic + share * float(np.vdot(at.dual + dual, step))
        trial = Solution(at.signal + share * step, dual, quadratic, target.log_det)
    return None


def _rounding(sites: Sites) -> float:
    """The length of a step that only changes the signal's last digits."""
    return 1e-28 * float(np.vdot(abs(sites.weight), sites.centre**2))


def improper(prior: Prior) -> ImproperError:
    names = list(compress(prior.system.state_names, prior.start.diffuse))
    return ImproperError(
        f"the posterior is improper: the data do not bound the diffuse start of {first_few(names)}, as when all counts "
        "are 0 or the observations are too few; give initial=(mean, cov)"
    )
