import datetime

import numpy as np
import pytest
from river import checks, datasets, evaluate, linear_model, metrics, preprocessing

import streamssm as ssm
from streamssm.integrations.river import Forecaster, Regressor

POLLS = ["gallup", "ipsos", "morning_consult", "rasmussen", "you_gov"]
LEVEL = ssm.Model(ssm.Level(1.0), ssm.Gaussian(1.0), initial=(10.0, 100.0))


# The checks for these two kinds of estimator read only data that ship with River.
@pytest.mark.parametrize(
    "estimator",
    [
        Forecaster(ssm.DiscountFilter(ssm.Model(ssm.Trend() + ssm.Regression(["period"])), discount="auto")),
        Forecaster(ssm.ParticleFilter(LEVEL, n_particles=500, seed=1)),
        Regressor(ssm.KalmanFilter(ssm.Model(ssm.Level(0.1) + ssm.Regression(POLLS), ssm.Gaussian(0.1)))),
    ],
    ids=["discount", "particle", "kalman"],
)
def test_river_estimator_checks(estimator):
    checks.check_estimator(estimator)


def test_a_pipeline_beats_rivers_linear_regression():
    def error(regressor):
        pipeline = preprocessing.StandardScaler() | regressor
        return evaluate.progressive_val_score(datasets.TrumpApproval(), pipeline, metrics.MAE()).get()

    ours = Regressor(ssm.DiscountFilter(ssm.Model(ssm.Level() + ssm.Regression(POLLS))))
    assert error(ours) < error(linear_model.LinearRegression(intercept_lr=0.1))


def test_a_forecaster_in_a_pipeline_reads_one_hot_features():
    model = ssm.Model(ssm.Level(0.0) + ssm.Regression(["day_sun"]), ssm.Gaussian(1.0))
    pipeline = preprocessing.OneHotEncoder(drop_zeros=True) | Forecaster(ssm.KalmanFilter(model))
    for day, y in [("mon", 3), ("sun", 10), ("tue", 5)]:
        pipeline.learn_one({"day": day}, y)
    assert pipeline.forecast(2, [{"day": "sun"}, {"day": "mon"}]) == pytest.approx([10, 4])


def test_it_is_the_filter_and_leaves_the_given_one_alone():
    given = ssm.KalmanFilter(LEVEL, freq="D")
    regressor, f = Regressor(given, time="date"), given.copy()
    for day, y in [(1, 9.0), (2, None), (5, 12.0)]:
        x = {"date": datetime.datetime(2024, 1, day), "note": "ignored"}
        assert regressor.predict_one(x) == f.forecast(time=x["date"]).mean[0]
        regressor.learn_one(x, y)
        f.update(y, time=x["date"])
    assert regressor.live.loglik == f.loglik
    assert given.steps == regressor.clone().live.steps == 0


def test_features_reach_the_functions_of_a_nonlinear_model():
    model = ssm.Nonlinear(lambda x: x, lambda x, step: x * step.inputs["u"], 0.0, 1.0, initial=(2.0, 1.0))
    assert Regressor(ssm.UnscentedKalmanFilter(model)).predict_one({"u": 3, "name": "a"}) == pytest.approx(6)


def test_mistakes_are_named():
    with pytest.raises(ssm.ModelError, match="takes a filter"):
        Forecaster(LEVEL)
    with pytest.raises(ssm.ModelError, match="one number"):
        Regressor(ssm.KalmanFilter(ssm.Model(ssm.Level(1.0, dim=2), ssm.Gaussian(np.eye(2)))))
    with pytest.raises(ssm.DataError, match="horizon of 2"):
        Forecaster(ssm.KalmanFilter(LEVEL)).forecast(2, [{}])
    with pytest.raises(ssm.DataError, match="'t', which holds the time"):
        Regressor(ssm.KalmanFilter(LEVEL), time="t").learn_one({}, 1.0)
    with pytest.raises(ssm.DataError, match="'n' is missing"):
        Regressor(ssm.LaplaceFilter(ssm.Model(ssm.Level(1.0), ssm.Binomial(ssm.Input("n"))))).learn_one({}, 1)
