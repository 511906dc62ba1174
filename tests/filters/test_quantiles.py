import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from streamssm.filters.forecasts.quantiles import invert_cdf

LAWS = [stats.norm(1e9, 1e-3), stats.t(1.5), stats.lognorm(4), stats.gamma(0.05), stats.t(5, scale=1e-30)]
LAWS += [stats.poisson(0.01), stats.poisson(1e7), stats.nbinom(0.2, 0.001), stats.binom(1, 0.5)]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: f"{law.dist.name}{law.args}")
@pytest.mark.parametrize("q", [1e-3, 0.3, 0.975])
def test_quantiles_equal_scipy(law, q):
    found = invert_cdf(law.cdf, q, np.array([law.mean()]), np.array([law.var()]), hasattr(law.dist, "pmf"))
    assert_allclose(found, law.ppf(q), rtol=1e-8)


def test_a_smooth_cdf_takes_few_evaluations():
    calls = []
    invert_cdf(lambda y: calls.append(y) or stats.t(6).cdf(y), 0.975, np.zeros(1), np.full(1, 1.5), False)
    assert len(calls) <= 8
