"""The published criterion: each segment's likelihood, and its minimum over segmentations."""

from itertools import combinations, pairwise

import numpy as np
import pytest
from scipy import linalg, optimize, signal, stats

import streamssm as ssm
from streamssm.offline import segment
from streamssm.offline.segmentation import latent, latent_likelihood

PUBLISHED = {"trend": False, "outliers": False}


def ar_covariance(coef, var, n):
    response = signal.lfilter([1], [1, *(-np.asarray(coef))], np.eye(1, 5_000)[0])
    return linalg.toeplitz([var * response[: len(response) - lag] @ response[lag:] for lag in range(n)])


def seatbelt_changes():
    drivers = ssm.datasets.seatbelts().y[72:]
    return drivers[12:] - drivers[:-12]


@pytest.mark.parametrize(
    ("max_segments", "breaks", "orders", "mdl"),
    [(5, [85, 97], [0, 0, 0], 706.867588), (2, [85], [0, 1], 710.989624), (1, [], [2], 716.927439)],
)
def test_uk_drivers_as_published(max_segments, breaks, orders, mdl):
    found = segment(seatbelt_changes(), max_order=2, min_length=10, max_segments=max_segments, **PUBLISHED)
    assert (found.breaks, found.orders, found.method) == (breaks, orders, "exact")
    assert found.mdl == pytest.approx(mdl, abs=1e-5)


@pytest.mark.parametrize("method", ["exact", "grid", "genetic"])
def test_every_search_finds_the_uk_drivers_minimum(method):
    found = segment(seatbelt_changes(), method=method, **PUBLISHED)
    assert [part.level for part in found.segments] == pytest.approx([3.352941, -346.916667, 98.727273], abs=1e-5)


@pytest.mark.parametrize("coef", [[0.8], [1.3, -0.6], [0.3, -0.4, 0.6]])
@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_a_segment_is_at_the_maximum_of_the_dense_likelihood(coef, slope):
    n, t = 80, np.arange(80)
    y = signal.lfilter([1], [1, *(-np.array(coef))], np.random.default_rng(1).normal(size=n)) + slope * t
    found = segment(y, max_order=3, max_segments=1, trend=bool(slope), outliers=False, period=0)
    (part,) = found.segments
    assert (part.order, bool(part.slope), part.curve) == (len(coef), bool(slope), 0)

    def misfit(v):
        return -stats.multivariate_normal(v[0] + bool(slope) * v[1] * t, ar_covariance(v[3:], v[2], n)).logpdf(y)

    estimate = np.array([part.level, part.slope, part.var, *part.coef])
    penalty = np.log(n) * (1 + (len(coef) + 2 + 2 * bool(slope)) / 2)
    assert found.mdl == pytest.approx(penalty + misfit(estimate), abs=1e-7)
    assert abs(optimize.approx_fprime(estimate, misfit, 1e-8)).max() < 0.02


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("max_segments", [2, 3, 6])
def test_dynamic_programming_matches_enumeration(seed, max_segments):
    n, rng = 18, np.random.default_rng(seed)
    y = rng.normal(size=n) + np.repeat(rng.normal(0, 8, 4), [5, 4, 5, 4])

    def mdl(breaks):
        parts = [y[start:stop] for start, stop in pairwise([0, *breaks, n])]
        if min(map(len, parts)) < 3:
            return np.inf
        lengths = [np.log(len(x)) + len(x) / 2 * np.log(2 * np.pi * np.e * x.var()) for x in parts]
        return np.log(len(parts)) + len(parts) * np.log(n) + sum(lengths)

    best = min((c for k in range(max_segments) for c in combinations(range(3, n - 2), k)), key=mdl)
    found = segment(y, max_order=0, min_length=3, max_segments=max_segments, **PUBLISHED)
    assert found.breaks == list(best)
    assert found.mdl == pytest.approx(mdl(best))


def dense_laplace(y, counts, mean, cov):
    precision, x = np.linalg.inv(cov), np.full(len(y), mean)
    for _ in range(20):
        curvature = np.exp(x) if counts else y**2 * np.exp(-x) / 2
        slope = y - curvature if counts else curvature - 0.5
        x += np.linalg.solve(precision + np.diag(curvature), slope - precision @ (x - mean)).clip(-1, 1)
    density = stats.poisson.logpmf(y, np.exp(x)) if counts else stats.norm.logpdf(y, 0, np.exp(x / 2))
    log_ratio = np.linalg.slogdet(np.eye(len(y)) + cov * curvature)[1]
    return density.sum() - 0.5 * (x - mean) @ precision @ (x - mean) - 0.5 * log_ratio


@pytest.mark.parametrize("obs", [ssm.Poisson(), ssm.Volatility()])
@pytest.mark.parametrize("coef", [[], [0.9], [1.4, -0.8]])
def test_a_latent_segment_is_at_the_maximum_of_the_dense_laplace_likelihood(obs, coef):
    n, var = 90, 3 / ar_covariance(coef, 1, 1).item()
    y = ssm.Model(ssm.AR(len(coef) or 1, coef=coef or [0.0], var=var, mean=1.5), obs).simulate(n, seed=1).y
    found = segment(y, obs, max_order=2, max_segments=1, **PUBLISHED)
    (part,) = found.segments
    assert part.order == len(coef)

    def loglik(v):
        return dense_laplace(y, obs.discrete, v[0], ar_covariance(v[2:], v[1], n))

    estimate = np.array([part.level, part.var, *part.coef])
    assert found.mdl == pytest.approx(np.log(n) * (2 + len(coef) / 2) - loglik(estimate), abs=2e-3)
    nudges = np.vstack([np.eye(len(estimate)), -np.eye(len(estimate))]) * 0.02
    assert max(loglik(estimate + nudge) for nudge in nudges) < loglik(estimate) + 1e-3


@pytest.mark.parametrize("order", [0, 1, 3])
def test_the_laplace_gradient_is_exact(order):
    n = 60
    curves = latent.counts(np.random.default_rng(0).poisson(3, n).astype(float), np.ones(n)).curves
    data, work = np.vstack([curves, np.linspace(-0.5, 0.5, n)]), np.zeros((7 + 2 * order, n))
    theta, gradient = np.array([1.0, 0.3, -1.0, 0.7, -0.3, 0.2][: 3 + order]), np.empty(3 + order)

    def loglik(point):
        return [latent_likelihood.laplace(data, point, order, work, gradient) for _ in range(2)][-1]

    differences = [(loglik(theta + step) - loglik(theta - step)) / 2e-4 for step in 1e-4 * np.eye(len(theta))]
    loglik(theta)
    assert gradient == pytest.approx(differences, abs=1e-4)


def test_the_genetic_algorithm_reaches_the_exact_minimum_for_counts():
    y = np.random.default_rng(2).poisson(np.repeat([2, 15, 4, 40], [25, 17, 30, 18]))
    exact, evolved = (segment(y, ssm.Poisson(), method=method, **PUBLISHED) for method in ("exact", "genetic"))
    assert exact.breaks == evolved.breaks == [25, 42, 72]
    assert evolved.mdl == pytest.approx(exact.mdl)
