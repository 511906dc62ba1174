"""The common case of the search for the mode in one kernel: one proper state, a concave family, and no step too long.

On a short series the Python around each step of the general search costs more than the step.
"""

import math

from streamssm._jit.decorators import borrowing
from streamssm.core.types import Array
from streamssm.offline.smoothing.latent.density import expand_all
from streamssm.offline.smoothing.latent.passes import one_state

_STEPS = 12


@borrowing
def full_steps(
    moving: tuple, design: Array, offset: Array, first: tuple, family: tuple, signal: Array, work: Array, tol: float
) -> tuple[int, float, float]:
    """Moves `signal` (n, 1) to the mode, and leaves the density's terms there in the first four of `work` (9, n, 1).

    A Newton step is θ ← E[θ | sites (θ, l'(θ), -l''(θ))], and at the mode
    log L = l(θ) - (θ'Ψ⁻¹θ + log det(I + ΨW)) / 2, with θ measured from its prior mean.
    Returns the steps taken, or 0 if it gave up; the log density; and Laplace's log-likelihood.
    """
    (density, curves, arguments), terms, out = family, work[:4], work[4:8]
    log_posterior, quadratic = -math.inf, math.inf
    for t in range(len(signal)):
        signal[t, 0] = 0.0 if math.isnan(signal[t, 0]) else signal[t, 0]
    for steps in range(_STEPS):
        total, concave = expand_all(density, curves, arguments, signal, terms)
        if not (concave and total - quadratic / 2 >= log_posterior - 1e-13 * abs(log_posterior) - 1e-9):
            break
        log_posterior = total - quadratic / 2
        sites = signal, terms[1], terms[2]
        _, quadratic, log_det = one_state(moving, design, offset, first[0], first[1], sites, out)
        length = 0.0
        for t in range(len(signal)):
            step = out[0, t, 0] - signal[t, 0]
            length += (terms[1, t, 0] - work[8, t, 0]) * step
            work[8, t, 0], signal[t, 0] = out[1, t, 0], signal[t, 0] + step
        if steps and abs(length) < tol:
            return steps, total, log_posterior - log_det / 2
    return 0, math.nan, math.nan
