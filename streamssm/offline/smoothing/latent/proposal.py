"""A Gaussian law close to the states' posterior: its moments, and draws from it with their importance weights."""

import math
from collections.abc import Iterator
from functools import cached_property
from statistics import NormalDist

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array, Seed
from streamssm.kernels.smoothing.record import Record, record
from streamssm.kernels.smoothing.sampling import draw_errors
from streamssm.kernels.smoothing.smoother import Smoothed, smooth_back
from streamssm.offline.smoothing.latent.newton import SignalMode, improper
from streamssm.offline.smoothing.latent.prior import Sites, sites_of
from streamssm.offline.smoothing.result import quadratic
from streamssm.particles import Generator
from streamssm.particles._random import whole_seed

_FAINT = 1e-8  # the least weight of a site, against the signal's own spread
_PAIRS, _DRAWN_AT_ONCE, _IN_CACHE = 128, 2_000_000, 32_768
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_LOG_NODE_WEIGHTS = np.log(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())
_LINE = (np.arange(48) + 0.5) / 3  # in standard deviations
_DAMPINGS = 0.6, 0.8, 0.8  # a fixed number of sweeps keeps the likelihood smooth in the parameters
_DAMPINGS_FROM_AFAR = (0.6,) * 30


class Proposal:
    """The prior times sites, which are made positive so that the Kalman kernels can take them as observations.

    `signal` is its mean. The likelihood is exp(`log_scale`) times the mean of the importance weights.
    """

    def __init__(self, at_mode: SignalMode, sites: Sites | None = None) -> None:
        self.at_mode, self.prior, self.density = at_mode, at_mode.prior, at_mode.density
        if sites is None:
            sites = sites_of(at_mode.signal, at_mode.terms.slope, at_mode.terms.information)
        seen = _seen(at_mode)
        weight = np.maximum(sites.weight, _least_weight(at_mode)) * seen
        self.sites = sites._replace(slope=sites.slope * seen, weight=weight)
        if (found := self.prior.solve(self.sites)) is None:
            raise improper(self.prior)
        self.signal, self.dual = found.signal, found.dual
        self.log_scale = -(found.quadratic + found.log_det) / 2

    def filtered(self) -> Record:
        """The Kalman filter's run over the sites."""
        prior, sites = self.prior, self.sites
        seen = sites.weight > 0
        noise = 1 / np.where(seen, sites.weight, 1.0)
        y = sites.turned(sites.centre - prior.offset) + sites.turned(sites.slope) * noise
        tables = prior.tables(sites.turned(prior.design), noise)
        found = record(prior.workspace(), tables, np.where(seen, y, np.nan))
        if found.done < len(y):
            raise ModelError(f"the states overflow at index {found.done}")
        return found

    @cached_property
    def smoothed(self) -> Smoothed:
        return smooth_back(self.filtered(), cov=True)

    @cached_property
    def signal_var(self) -> Array:
        return quadratic(self.prior.design, self.smoothed.cov[1:])

    def log_weights(self, errors: Array) -> Array:
        """(2, k), of the signal plus each of the errors (n, signal_dim, k), and minus each."""
        total = np.zeros((2, errors.shape[2]))
        for rows in self._blocks(errors.shape[2]):
            part, mean = errors[rows], self.signal[rows, :, None]
            turned = part if self.sites.axes is None else self.sites.axes[rows].mT @ part
            linear = np.tensordot(self.dual[rows], part)
            total += np.tensordot(self.sites.weight[rows], turned * turned) / 2
            total[0] += self.density.each(mean + part, rows.start).sum(axis=(0, 1)) - linear
            total[1] += self.density.each(mean - part, rows.start).sum(axis=(0, 1)) + linear
        return np.where(np.isnan(total), -np.inf, total)

    def errors(self, n_draws: int, seed: Seed) -> Iterator[Array]:
        """Draws of the states less their mean, a few at a time: (n + 1, m, k) from the start on. Each makes a pair."""
        filtered, rng, pairs = self.filtered(), Generator(whole_seed(seed)), -(-n_draws // 2)
        size = min(max(_DRAWN_AT_ONCE // (len(self.signal) * max(self.prior.design.shape[1:])) // 8 * 8, 8), _PAIRS)
        for start in range(0, pairs, size):
            yield draw_errors(filtered, min(size, pairs - start), rng)

    def batches(self, n_draws: int, seed: Seed) -> Iterator[tuple[Array, Array]]:
        """The same, each with the log weights (2, k) of its antithetic pairs."""
        for errors in self.errors(n_draws, seed):
            with np.errstate(all="ignore"):
                log_weights = self.log_weights(self.prior.signals(errors[1:]))
            yield errors, log_weights

    def missed(self, n_draws: int) -> float:
        """The error in the log-likelihood from a tail of the posterior that so many draws rarely reach.

        The spread of the weights cannot show it. It is found by quadrature along the line on which the signals follow
        the most uncertain one. Counts of 0 under a wide start leave such a tail, as they bound a signal only above.
        """
        var, sites = self.signal_var, self.sites
        if not var.max() > 0:
            return 0.0
        pull = np.zeros(var.shape)
        pull.flat[var.argmax()] = var.max() ** -0.5
        if (moved := self.prior.solve(sites._replace(centre=self.signal, slope=self.dual + pull))) is None:
            return 0.0
        with np.errstate(all="ignore"):
            logs = self.log_weights((moved.signal - self.signal)[..., None] * _LINE) - _LINE**2 / 2
        edge = -NormalDist().inv_cdf(1 / n_draws)
        beyond = []
        for mass in np.exp(logs - logs.max()).sum(axis=0), np.exp(-(_LINE**2) / 2):
            beyond.append(mass[edge < _LINE].sum() / mass.sum())
        return -math.log1p(-min(max(beyond[0] - beyond[1], 0.0), 0.999))

    def _blocks(self, width: int) -> Iterator[slice]:
        size = max(1, _IN_CACHE // (width * self.signal.shape[1]))
        return (slice(start, start + size) for start in range(0, len(self.signal), size))

    def refined(self) -> "Proposal":
        """Moved from the mode towards the posterior's own means and variances, which evens out the weights.

        These are sweeps of expectation propagation (Minka 2001), over all sites at once.
        """
        proposal, dampings = self, _DAMPINGS if self.at_mode.converged else _DAMPINGS_FROM_AFAR
        for damping in dampings if self.density.entrywise else ():
            _, shift, stretch = proposal.tilted()
            var, old = np.where(proposal.signal_var > 0, proposal.signal_var, np.inf), proposal.sites.weight
            weight = np.maximum(old + damping * (1 / stretch - 1) / var, 0)
            slope = proposal.dual + damping * shift * np.sqrt(1 / var) / stretch
            proposal = Proposal(self.at_mode, Sites(proposal.signal, slope, weight))
        return proposal

    def quadrature_loglik(self) -> float:
        """With the mean weight taken as if the rows' shares of it were independent (Minka 2001)."""
        return self.log_scale + float(self.tilted()[0].sum())

    def tilted(self) -> Array:
        """With one site at a time replaced by the true density: the log of the mean weight, the mean in standard
        deviations from this one, and the ratio of the variances. Each is (n, signal_dim).
        """
        found, sd = np.empty((3, *self.signal.shape)), np.sqrt(self.signal_var)
        with np.errstate(all="ignore"):
            for rows in self._blocks(len(_NODES)):
                errors = sd[rows, :, None] * _NODES
                logs = self.density.each(self.signal[rows, :, None] + errors, rows.start) + _LOG_NODE_WEIGHTS
                logs += errors * (self.sites.weight[rows, :, None] / 2 * errors - self.dual[rows, :, None])
                top = logs.max(axis=2)
                weights = np.exp(logs - top[..., None])
                total = weights.sum(axis=2)
                shift = weights @ _NODES / total
                found[:, rows] = top + np.log(total), shift, weights @ _NODES**2 / total - shift**2
        found[2] = np.maximum(found[2], 0.1)  # the nodes cannot resolve a narrower law
        return found


def _seen(at_mode: SignalMode) -> Array:
    missing = np.isnan(at_mode.prior.series.observations)
    by_entry = at_mode.density.entrywise and missing.shape == at_mode.signal.shape
    return ~missing if by_entry else np.asarray(~missing.all(axis=1, keepdims=True))


def _least_weight(at_mode: SignalMode) -> float:
    """Any positive weight gives a valid proposal, but one near 0 would cost a diffuse start its digits."""
    size = float(np.abs(at_mode.terms.curvature).max())
    return _FAINT / max(float(at_mode.signal.var()), 1 / size if size > 1e-100 else 1.0)
