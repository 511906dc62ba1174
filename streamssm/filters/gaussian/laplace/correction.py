"""One scalar observation of a built-in family updates a Gaussian signal.

Newton's method finds the posterior's mode and curvature: Laplace's approximation. A few dozen nodes placed by it then
give the posterior's true mass, mean and variance. They lie at centre + width * sinh(u) for even steps of u, dense at
the mode and ever sparser in the tails. A second set of nodes joins in where the first would step over a narrow
feature: the other mode that an outlier makes, or the edge that a count of 0 cuts into a wide prior.
"""

import math

from streamssm._jit.as_written import kernel, routine
from streamssm.core.types import Array
from streamssm.kernels.kalman.correct import LOG_2PI
from streamssm.models.families.compiled import LogDensity
from streamssm.models.families.gaussian_mixture import MIXTURE
from streamssm.models.families.shapes import Curve

Posterior = tuple[float, float, float]  # log p(y), and the signal's mean and variance given y

SPACING = 0.2  # of u
WIDTH = 3.0  # in standard deviations
NEGLIGIBLE = 1e-10  # of the mass
COARSE = 1.5  # nodes this much further apart than a feature's own would be do not resolve it
MAX_STEPS = 200


@routine
def _log_posterior(
    density: LogDensity, curve: Curve, arguments: Array, mean: float, precision: float, x: float
) -> float:
    """The log of the likelihood times the prior, without the prior's constant."""
    return density.expand(curve, x, arguments)[0] - 0.5 * precision * (x - mean) * (x - mean)


@routine
def _find_mode(
    density: LogDensity, curve: Curve, arguments: Array, mean: float, precision: float, x: float
) -> tuple[float, float]:
    """The mode above x, and the standard deviation that the curvature there implies."""
    total_curvature = precision
    for _ in range(MAX_STEPS):
        value, slope, _, curvature = density.expand(curve, x, arguments)
        total_curvature, log_density = curvature + precision, value - 0.5 * precision * (x - mean) * (x - mean)
        move = (slope - precision * (x - mean)) / total_curvature
        while math.inf > move * move * total_curvature > 1e-4 and not (
            _log_posterior(density, curve, arguments, mean, precision, x + move) >= log_density
        ):
            move *= 0.5
        if not math.inf > move * move * total_curvature > 1e-4:  # the nodes need only be near the mode
            break
        x += move
    return x, 1.0 / math.sqrt(total_curvature)


@routine
def _by_nodes(density: LogDensity, y: float, arguments: Array, mean: float, var: float) -> Posterior:
    """The integrals of 1, x and x² against p(y | x) N(x; mean, var), by nodes around the mode."""
    curve, precision, peak = density.prepare(y, arguments), 1.0 / var, density.rough(y, arguments)
    start, sharpness = mean, 0.0
    if math.isfinite(peak):
        at_peak, _, _, sharpness = density.expand(curve, peak, arguments)
        between = peak + (mean - peak) * precision / (precision + sharpness)
        best = _log_posterior(density, curve, arguments, mean, precision, mean)
        at_between = _log_posterior(density, curve, arguments, mean, precision, between)
        if var == math.inf or not best >= at_between:
            start, best = between, at_between
        # Far up the likelihood's exponential side, Newton's method would overflow, or come down by only 1 a step.
        if not best >= at_peak - 0.5 * precision * (peak - mean) * (peak - mean):
            start = peak
    mode, sd = _find_mode(density, curve, arguments, mean, precision, start)
    top, other, other_sd = _log_posterior(density, curve, arguments, mean, precision, mode), mode, 0.0
    for centre, spread in ((mean, math.sqrt(var)), (peak, 1.0 / math.sqrt(sharpness + precision))):
        if math.hypot(sd, (centre - mode) / WIDTH) > COARSE * spread:
            share = math.exp(_log_posterior(density, curve, arguments, mean, precision, centre) - top) * spread / sd
            if share * (1.0 + ((centre - mode) / sd) ** 2) > NEGLIGIBLE:
                other, other_sd = centre, spread
    mass = first = second = 0.0
    for which in range(2 if other_sd else 1):
        centre, spread, rival, rival_sd = (other, other_sd, mode, sd) if which else (mode, sd, other, other_sd)
        for side in (-1.0, 1.0):
            grown = math.exp(0.5 * SPACING)
            for _ in range(MAX_STEPS):
                x = centre + side * WIDTH * spread * 0.5 * (grown - 1.0 / grown)
                gap, away = WIDTH * spread * 0.5 * (grown + 1.0 / grown), (x - mode) / sd
                weight = math.exp(_log_posterior(density, curve, arguments, mean, precision, x) - top) * gap / sd
                if rival_sd:  # each stretch belongs mostly to the set that is denser there
                    weight /= 1.0 + (gap * gap / ((WIDTH * rival_sd) ** 2 + (x - rival) ** 2)) ** 3
                if not weight >= 0.0:
                    break
                mass, first, second = mass + weight, first + weight * away, second + weight * away * away
                if weight * (1.0 + away * away) < NEGLIGIBLE * mass:
                    break
                grown *= math.exp(SPACING)
    first, second = first / mass, second / mass
    logp = top + math.log(mass * SPACING * (sd * math.sqrt(precision) if precision else sd)) - 0.5 * LOG_2PI
    return logp, mode + sd * first, sd * sd * (second - first * first)


@routine
def _of_mixture(y: float, arguments: Array, mean: float, var: float) -> Posterior:
    """Exact: each part of the noise makes a Kalman update, and their results are averaged."""
    top, mass, first, second = -math.inf, 0.0, 0.0, 0.0
    for j in range(0, arguments.size, 3):
        weight, innovation, noise = arguments[j], y - arguments[j + 1] - mean, arguments[j + 2]
        if weight > 0.0:
            gain, log_density = 1.0 / (1.0 + noise / var), math.log(weight) - 0.5 * LOG_2PI
            if var < math.inf:
                log_density -= 0.5 * (math.log(var + noise) + innovation * innovation / (var + noise))
            old, new = math.exp(top - max(top, log_density)), math.exp(log_density - max(top, log_density))
            top, mass, away = max(top, log_density), mass * old + new, gain * innovation - first
            first += away * new / mass
            second = second * old + new * (gain * noise + away * (gain * innovation - first))
    return top + math.log(mass), mean + first, second / mass


@kernel
def correct_signal(density: LogDensity, y: float, arguments: Array, mean: float, var: float) -> Posterior:
    """Conditions a signal that is N(mean, var) on y. `density` and `arguments` are as in `families.compiled`.

    An infinite `var` is a diffuse signal, whose density counts as 1 / sqrt(2π). A count then makes it the Gaussian at
    the rough signal with the curvature there, which is proper for a count of 0 too. A y that says nothing of where a
    diffuse signal lies leaves it diffuse.
    """
    if var == 0.0:
        return density.expand(density.prepare(y, arguments), mean, arguments)[0], mean, 0.0
    if density == MIXTURE:
        return _of_mixture(y, arguments, mean, var)
    if var == math.inf:
        mean = density.rough(y, arguments)
        if not math.isfinite(mean):
            return 0.0, 0.0, math.inf
        if density.discrete:
            value, _, _, curvature = density.expand(density.prepare(y, arguments), mean, arguments)
            return value - 0.5 * math.log(curvature), mean, 1.0 / curvature
    return _by_nodes(density, y, arguments, mean, var)
