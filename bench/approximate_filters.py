"""The cost of one `update()` of the discount, Laplace, extended and unscented filters."""

import numpy as np

import streamssm as ssm
from bench.harness import Row, best_seconds

LEVEL = ssm.Model(ssm.Level(0.1), ssm.Gaussian(1.0))
STRUCTURAL = ssm.Model(ssm.Trend(0.1, 0.001) + ssm.Seasonal(12, 0.01), ssm.Gaussian(1.0))


def microseconds(update, y):
    values = y.tolist()

    def work():
        for value in values:
            update(value)

    return best_seconds(work, 40) / len(values) * 1e6


def discount_rows():
    for name, model in [("local level", LEVEL), ("13 states", STRUCTURAL)]:
        whole = model.simulate(20_000, seed=1).y
        holed = np.where(np.random.default_rng(1).random(len(whole)) < 0.1, np.nan, whole)
        for label, y in [(name, whole), (f"{name}, 10% missing", holed)]:
            ours, peer = (microseconds(kind(model).update, y) for kind in (ssm.DiscountFilter, ssm.KalmanFilter))
            yield Row(f"DiscountFilter update, {label}", ours, "our KalmanFilter", peer, "µs", 0.5)


def laplace_rows():
    for family in [ssm.Poisson(), ssm.Binomial(10), ssm.StudentT(4, 1.0), ssm.Volatility()]:
        model = ssm.Model(ssm.AR(1, coef=[0.95], var=0.05), family)
        y = model.simulate(5_000, seed=1).y
        ours = microseconds(ssm.LaplaceFilter(model).update, y)
        peer = microseconds(ssm.ParticleFilter(model, n_particles=1_000, seed=1).update, y)
        yield Row(f"LaplaceFilter update, {type(family).__name__}", ours, "our 1,000 particles", peer, "µs")


MOVE = np.kron(np.eye(2), [[1.0, 1.0], [0.0, 1.0]])
STATE_COV, OBS_COV, START = 0.01 * np.eye(4), np.diag([1.0, 1e-4]), np.array([100.0, 1.0, 100.0, 0.0])


def radar(x):
    return np.array([np.hypot(x[0], x[2]), np.arctan2(x[2], x[0])])


def radar_jacobian(x):
    square = x[0] ** 2 + x[2] ** 2
    return np.array([[x[0] / square**0.5, 0, x[2] / square**0.5, 0], [-x[2] / square, 0, x[0] / square, 0]])


def filterpy_update(unscented):
    from filterpy import kalman

    if unscented:
        points = kalman.MerweScaledSigmaPoints(4, alpha=1.0, beta=0.0, kappa=0.0)
        f, functions = kalman.UnscentedKalmanFilter(4, 2, 1.0, radar, lambda x, dt: MOVE @ x, points), ()
    else:
        f, functions = kalman.ExtendedKalmanFilter(4, 2), (radar_jacobian, radar)
        f.F = MOVE
    f.x, f.Q, f.R = START.copy(), STATE_COV, OBS_COV

    def update(y):
        f.predict()
        f.update(y, *functions)
        return f.log_likelihood

    return update


def tracking_rows():
    jacobians = {"transition_jacobian": lambda x: MOVE, "observation_jacobian": radar_jacobian}
    model = ssm.Nonlinear(lambda x: MOVE @ x, radar, STATE_COV, OBS_COV, initial=(START, 1.0), **jacobians)
    y = model.simulate(300, seed=1).y

    def cost(new_update):
        return best_seconds(lambda: list(map(new_update(), y)), 20) / len(y) * 1e6

    for kind in (ssm.ExtendedKalmanFilter, ssm.UnscentedKalmanFilter):
        ours = cost(lambda kind=kind: kind(model).update)
        peer = cost(lambda kind=kind: filterpy_update(kind is ssm.UnscentedKalmanFilter))
        yield Row(f"{kind.__name__} update with likelihood, range and bearing", ours, "filterpy", peer, "µs")


def rows():
    yield from discount_rows()
    yield from laplace_rows()
    yield from tracking_rows()


if __name__ == "__main__":
    for row in rows():
        print(f"{row.workload:66}{row.ours:8.2f}{row.peer:8.2f} {row.unit}  {row.peer_name}")
