import warnings

import numpy as np
import pytest

import streamssm as ssm

SPARSE = np.where(np.isin(np.arange(45), [7, 41]), 2.0, 0.0)


def ran(kind, model, y, **options):
    f = kind(model, **options)
    with warnings.catch_warnings(action="ignore", category=ssm.DegeneracyWarning):
        for value in y:
            f.update(float(value))
    return f


def test_the_fit_of_sparse_counts_warns_of_its_mean_and_names_the_median():
    f = ran(ssm.LaplaceFilter, ssm.offline.fit(ssm.Model(ssm.Level(), ssm.Poisson()), SPARSE).model, SPARSE)
    with pytest.warns(ssm.ForecastWarning, match=r"at step 1 .* median is 0\. .*NegativeBinomial"):
        f.forecast(6)


@pytest.mark.parametrize("family", [ssm.Poisson(), ssm.NegativeBinomial(5), ssm.Gamma(5)], ids=repr)
def test_a_mean_far_outside_the_data_warns_also_after_a_load(family, tmp_path):
    growing = np.exp(0.2 * np.arange(30)).round()
    ran(ssm.LaplaceFilter, ssm.Model(ssm.Trend(1e-4, 1e-6), family), growing).save(tmp_path / "f.npz")
    f = ssm.load(tmp_path / "f.npz")
    with warnings.catch_warnings(action="error"):
        f.forecast(5)
    with pytest.warns(ssm.ForecastWarning, match="far above the largest value seen, 330"):
        f.forecast(40)


def test_rare_events_and_a_diffuse_start_do_not_warn():
    rare = ssm.Model(ssm.AR(1, [0.5], 0.1, mean=-6.0), ssm.Poisson())
    with warnings.catch_warnings(action="error"):
        assert ran(ssm.LaplaceFilter, rare, np.zeros(20)).forecast(3).quantile(0.99).tolist() == [0, 0, 0]
        assert np.isinf(ssm.LaplaceFilter(ssm.Model(ssm.Level(0.1), ssm.Poisson())).forecast().var).all()
