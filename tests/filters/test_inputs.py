from collections import deque

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import streamssm as ssm

TRACK = ssm.Model(ssm.Kinematic(1, 0.1, dim=2), ssm.Gaussian(ssm.Input("noise")))
PRICED = ssm.Model(ssm.Level(1) + ssm.Regression(["price"]), ssm.Gaussian(1))
Y = np.random.default_rng(0).normal(size=(5, 2))
TABLE = pd.DataFrame(
    {"y": Y[:, 0], "price": Y[:, 1], "shop": ["a", None, *"bcd"], "sold": pd.date_range("2024", periods=5, tz="UTC")}
)


@pytest.mark.parametrize("variances", [np.arange(1.0, 6), np.arange(1.0, 11).reshape(5, 2)])
def test_a_covariance_input_may_be_a_number_or_a_diagonal(variances):
    expected = ssm.KalmanFilter(TRACK).run(Y, {"noise": [np.eye(2) * var for var in variances]}).logp
    assert_array_equal(ssm.KalmanFilter(TRACK).run(Y, {"noise": variances}).logp, expected)
    assert_array_equal(ssm.KalmanFilter(TRACK).run(Y, pd.DataFrame({"noise": list(variances)})).logp, expected)
    f = ssm.KalmanFilter(TRACK)
    assert_allclose([f.update(y, {"noise": var}) for y, var in zip(Y, variances, strict=True)], expected)
    assert_allclose(f.forecast(3, {"noise": 2}).var - f.forecast(3, {"noise": 0}).var, 2)
    assert_allclose(f.forecast(1, {"noise": [1, 2]}).var - f.forecast(1, {"noise": 0}).var, [[1, 2]])


def test_one_covariance_matrix_is_not_read_as_two_diagonals():
    with pytest.raises(ssm.DataError, match=r"need \(2, 2, 2\)"):
        ssm.KalmanFilter(TRACK).run(Y[:2], {"noise": [[1, 0.5], [0.5, 1]]})


def test_the_start_and_the_noise_tell_the_sizes_of_matrices_that_are_inputs():
    matrices = {"transition": [[1, 1, 0], [0, 1, 0], [0, 0, 0.5]], "design": [[1, 0, 1], [0, 1, 0]]}
    rest = {"state_cov": 0.1, "obs_cov": np.eye(2), "initial": (np.zeros(3), np.eye(3))}
    varying = ssm.LinearGaussian(**{name: ssm.Input(name) for name in matrices}, **rest)
    out = ssm.KalmanFilter(varying).run(Y, {name: [matrix] * 5 for name, matrix in matrices.items()})
    assert_allclose(out.mean, ssm.KalmanFilter(ssm.LinearGaussian(**matrices, **rest)).run(Y).mean)


def test_user_functions_take_a_frame_that_also_has_text_and_dates():
    model = ssm.Nonlinear(lambda x: x, lambda x, step: x + step.inputs["price"], 1, 1, initial=(0, 1))
    expected = ssm.ExtendedKalmanFilter(model).run(Y[:, 0], {"price": Y[:, 1]}).logp
    assert_array_equal(ssm.ExtendedKalmanFilter(model).run(TABLE.y, TABLE).logp, expected)
    f = ssm.ExtendedKalmanFilter(model, history=3)
    assert_array_equal([f.update(row.y, row) for _, row in TABLE.iterrows()], expected)
    with pytest.raises(ssm.DataError, match=r"index 2.*'price' must be a number"):
        f.run(TABLE.y, TABLE.assign(price=[1, 2, "n/a", 4, 5]))


def test_inputs_in_another_order_than_y_are_matched_by_date_or_refused():
    for inputs in (TABLE[::-1], {"price": TABLE.price[::-1]}):
        with pytest.raises(ssm.DataError, match="align"):
            ssm.KalmanFilter(PRICED).run(TABLE.y, inputs)
    dated = TABLE.set_index("sold")
    expected = ssm.KalmanFilter(PRICED).run(dated.y, dated).logp
    for inputs in (dated[::-1], {"price": dated.price[::-1]}):
        assert ssm.KalmanFilter(PRICED).run(dated.y, inputs).logp.tolist() == expected.tolist()


def test_run_takes_any_ordered_iterable():
    model, readings = ssm.Model(ssm.Level(1), ssm.Gaussian(1)), {0: 1.0, 2: 3.0}
    out = ssm.KalmanFilter(model).run(readings.values(), time=readings.keys())
    assert_array_equal(out.logp, ssm.KalmanFilter(model).run([1, 3], time=[0, 2]).logp)
    for unordered in (None, {1.0, 3.0}):
        with pytest.raises(ssm.DataError):
            ssm.KalmanFilter(model).run(unordered)


@pytest.mark.parametrize(
    ("model", "ys", "inputs", "time"),
    [
        (PRICED, deque([1, 2, np.inf, 4]), {"price": range(4), "unread": {1}}, None),
        (PRICED, [1, 2, np.inf, 4], pd.Series({"a": 1.0, "b": 2.0, "price": 3.0}), None),
        (PRICED, [1, 2, 3, 4], {"price": 1}, [0, 1, "n/a", 3]),
        (TRACK, [[1, 1], [2, 2], [np.inf, 3]], {"noise": np.ones((3, 2))}, None),
    ],
)
def test_run_keeps_the_rows_before_a_bad_one_in_any_container(model, ys, inputs, time):
    f = ssm.KalmanFilter(model)
    with pytest.raises(ssm.DataError, match="index 2"):
        f.run(ys, inputs, time)
    assert f.steps == 2


def test_results_do_not_change_when_the_array_is_reused():
    model, buffer = ssm.Model(ssm.Level(1), ssm.Gaussian(1)), Y[:, 0].copy()
    out, smoothed = ssm.KalmanFilter(model).run(buffer), ssm.offline.smooth(model, buffer)
    buffer[:] = 9
    assert_array_equal(out.y, Y[:, 0])
    assert_allclose(smoothed.obs_disturbance, Y[:, 0] - smoothed.signal)
