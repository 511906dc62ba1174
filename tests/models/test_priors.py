import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import streamssm as ssm

pytestmark = pytest.mark.skipif(not hasattr(stats, "Normal"), reason="random variables came with SciPy 1.15")
Y = ssm.datasets.nile().y / 100 - 9


def test_random_variables_are_the_frozen_priors_and_can_be_saved(tmp_path):
    def model(normal, uniform):
        return ssm.Model(ssm.AR(2, [uniform, 0.1], 1.0, mean=normal), ssm.Gaussian(1.0))

    new = model(stats.Normal(mu=1, sigma=2), stats.Uniform(a=0.1, b=0.6))
    new.save(tmp_path / "model.json")
    models = new, ssm.load_model(tmp_path / "model.json"), model(stats.norm(1, 2), stats.uniform(0.1, 0.5))
    assert len({ssm.LiuWestFilter(each, n_particles=500, seed=1).run(Y[:20]).logp.sum() for each in models}) == 1


def test_a_transformed_variable_gives_its_own_posterior_mode():
    new, old = (ssm.Model(ssm.Level(p), ssm.Gaussian(1.5)) for p in (stats.exp(stats.Normal()), stats.lognorm(1)))
    modes = [ssm.offline.fit(m, Y, method="map").params["level.var"] for m in (new, old)]
    assert_allclose(*modes, rtol=1e-4)
    assert np.isfinite(ssm.LiuWestFilter(new, n_particles=500, seed=1).run(Y[:20]).logp).all()
    with pytest.raises(ssm.ModelError, match="cannot be written as JSON"):
        new.save("never-written.json")
