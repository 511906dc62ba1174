"""A two-regime IMM update beside filterpy's."""

import numpy as np
from filterpy.kalman import IMMEstimator, KalmanFilter

import streamssm as ssm
from bench.harness import Row, best_in_turns

CHAIN = np.array([[0.97, 0.03], [0.05, 0.95]])
TRANSITION, DESIGN, VARIANCES = np.array([[1.0, 1.0], [0.0, 1.0]]), np.array([[1.0, 0.0]]), (1e-3, 0.5)
MODEL = ssm.Switching([ssm.LinearGaussian(TRANSITION, DESIGN, var, 1.0, initial=(0, 1)) for var in VARIANCES], CHAIN)
UPDATES = 2_000


def ours(ys):
    f = ssm.SwitchingFilter(MODEL, method="imm")
    for y in ys:
        f.update(y)


def theirs(ys):
    filters = [KalmanFilter(dim_x=2, dim_z=1) for _ in VARIANCES]
    for f, var in zip(filters, VARIANCES, strict=True):
        f.F, f.H, f.Q = TRANSITION, DESIGN, var * np.eye(2)
    imm = IMMEstimator(filters, [0.625, 0.375], CHAIN)
    for y in ys:
        imm.predict()
        imm.update(y)


def rows():
    ys = MODEL.simulate(UPDATES, seed=1).y.tolist()
    mine, other = np.array(best_in_turns(lambda: ours(ys), lambda: theirs(ys), turns=5)) / UPDATES * 1e6
    yield Row("IMM update(), two regimes of two states", mine, "filterpy", other, "µs", 15)
