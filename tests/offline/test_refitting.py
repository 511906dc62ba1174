import numpy as np
import pandas as pd
import pytest

import streamssm as ssm
from streamssm import Free
from streamssm.offline import fit, refit

NILE = ssm.datasets.nile().y
GUESS = ssm.Model(ssm.Level(Free(100.0)), ssm.Gaussian(Free(1e4)))


def test_the_new_filter_is_the_fitted_model_run_over_the_history():
    f = ssm.KalmanFilter(GUESS, history="all")
    f.run(NILE)
    before, g = f.mean, refit(f)
    fresh = ssm.KalmanFilter(fit(GUESS, NILE).model)
    fresh.run(NILE)
    assert (g.steps, g.time, g.loglik) == (100, 99, pytest.approx(-633.4645636))
    assert g.update(900.0) == fresh.update(900.0)
    assert len(g.history) == 101
    assert (f.steps, f.mean, f.model.params["level.var"]) == (100, before, 100)
    assert refit(g, method="em").steps == 101


def test_a_wrapped_history_keeps_dates_seasons_and_inputs():
    data = ssm.datasets.seatbelts()
    y, price = pd.Series(np.log(data.y), data.time), data.inputs["petrol_price"]
    state = ssm.Level(Free(1e-3)) + ssm.Seasonal(12, 0.0) + ssm.Regression(["price"])
    model = ssm.Model(state + ssm.Intervention("1983-02-01"), ssm.Gaussian(Free(1e-2)))
    f = ssm.KalmanFilter(model, history=101)
    f.run(y, {"price": price})
    g, direct = refit(f), fit(model, y[-101:], inputs={"price": price[-101:]})
    assert g.model.params == pytest.approx(direct.model.params)
    assert (g.steps, g.time, len(g.history)) == (192, f.time, 101)
    fresh = ssm.KalmanFilter(direct.model)
    fresh.run(y[-101:], {"price": price[-101:]})
    np.testing.assert_allclose(g.forecast(12, {"price": 0.1}).mean, fresh.forecast(12, {"price": 0.1}).mean)


def test_a_particle_filter_keeps_its_kind_and_options():
    f = ssm.ParticleFilter(GUESS, n_particles=3_000, seed=1, history=100)
    f.run(NILE[:20])
    g = refit(f)
    assert (type(g), g.steps, g.weights.size) == (ssm.ParticleFilter, 20, 3_000)
    assert g.model.params == pytest.approx(fit(GUESS, NILE[:20]).params)


def test_a_monitor_gets_its_filter_refitted():
    monitor = ssm.Monitor(ssm.KalmanFilter(GUESS, history="all"))
    monitor.run(NILE)
    new = refit(monitor)
    assert (type(new), new.steps) == (ssm.Monitor, 100)
    assert new.filter.model.params == pytest.approx(fit(GUESS, monitor.filter.history).params)


def test_what_cannot_be_refitted_says_why():
    fixed = ssm.KalmanFilter(ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0)), history=9)
    fixed.run(NILE)
    for live, cause in [
        (ssm.KalmanFilter(GUESS), "history=n"),
        (ssm.KalmanFilter(GUESS, history=5), "empty"),
        (fixed, r"Free\(value\)"),
        (GUESS, "use fit"),
    ]:
        with pytest.raises(ValueError, match=cause):
            refit(live)
