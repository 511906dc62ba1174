"""The simulation studies of Davis and Rodriguez-Yam, and a search for their break that knows the true parameters."""

from dataclasses import dataclass

import numpy as np
from scipy import stats


@dataclass(frozen=True)
class Study:
    """Each regime is the (intercept, coefficient, innovation variance) of a stationary AR(1) signal of its own."""

    counts: bool
    n: int
    at: int
    regimes: tuple

    def simulate(self, seed):
        rng = np.random.default_rng(seed)
        signal = np.empty(self.n)
        for t, noise in enumerate(rng.normal(size=self.n)):
            intercept, coef, var = self.regimes[t >= self.at]
            mean, sd = _stationary(intercept, coef, var)
            signal[t] = mean + sd * noise if t in (0, self.at) else intercept + coef * signal[t - 1] + var**0.5 * noise
        return rng.poisson(np.exp(signal)).astype(float) if self.counts else rng.normal(0, np.exp(signal / 2))

    def informed_break(self, y, margin=10):
        """The likeliest break. A stationary AR signal is the same backwards, so two passes give every split."""
        before, after = self._running_loglik(y, self.regimes[0]), self._running_loglik(y[::-1], self.regimes[1])
        return margin + int(np.argmax((before + after[::-1])[margin:-margin]))

    def _running_loglik(self, y, regime):
        intercept, coef, var = regime
        mean, sd = _stationary(*regime)
        nodes = mean + sd * np.linspace(-7, 7, 300)
        moves = stats.norm.pdf(nodes, intercept + coef * nodes[:, None], np.sqrt(var))
        moves /= moves.sum(axis=1, keepdims=True)
        law = stats.poisson(np.exp(nodes)).pmf if self.counts else stats.norm(0, np.exp(nodes / 2)).pdf
        weights, logp = stats.norm.pdf(nodes, mean, sd) * (nodes[1] - nodes[0]), [0.0]
        for density in law(y[:, None]):
            weights = weights * density + 1e-300
            logp.append(np.log(weights.sum()))
            weights = weights / weights.sum() @ moves
        return np.cumsum(logp)


def _stationary(intercept, coef, var):
    return intercept / (1 - coef), np.sqrt(var / (1 - coef**2))


STUDIES = {
    "Poisson, 500 points": Study(True, 500, 250, ((0.35, 0.5, 0.3), (1.05, -0.5, 0.3))),
    "volatility, 3,000 points": Study(False, 3_000, 1_500, ((-0.05, 0.975, 0.05), (-0.25, 0.9, 0.25))),
    "volatility, 500 points": Study(False, 500, 250, ((-0.175, 0.977, 0.181), (-0.01, 0.996, 0.0089))),
}
