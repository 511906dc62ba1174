"""Volatility filters in smcx, compiled whole.

Arguments: a .npy file of returns, then cloud sizes; "liu_west" before them for that filter in place of the bootstrap.
"""

import json
import os
import sys
import time

sys.path.pop(0)  # this file has the library's name
if hasattr(os, "sched_setaffinity"):  # XLA has no dependable setting for one thread
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})

import jax
import jax.numpy as jnp
import numpy as np

jax.config.update("jax_enable_x64", True)
import smcx  # noqa: E402


def initial(key, n):
    return -1 + 0.2 / np.sqrt(1 - 0.97**2) * jax.random.normal(key, (n, 1))


def transition(key, state):
    return -1 + 0.97 * (state + 1) + 0.2 * jax.random.normal(key, (1,))


def log_density(y, state):
    return -0.5 * (np.log(2 * np.pi) + state[0] + y[0] ** 2 * jnp.exp(-state[0]))


def bootstrap(key, ys, n):
    return smcx.bootstrap_filter(key, initial, transition, log_density, ys, n, store_history=False).marginal_loglik


def liu_west(key, ys, n):
    """The unknowns are logit(coef), log(var) and the mean, with the priors of bench/learners.py."""

    def priors(key, n):
        keys = jax.random.split(key, 3)
        coef, var = jax.random.beta(keys[0], 20.0, 1.5, (n,)), 0.1 / jax.random.gamma(keys[1], 3.0, (n,))
        return jnp.stack([jnp.log(coef / (1 - coef)), jnp.log(var), jax.random.normal(keys[2], (n,)) - 1], axis=1)

    def start(key, n, z):
        sd = jnp.sqrt(jnp.exp(z[:, 1]) / (1 - jax.nn.sigmoid(z[:, 0]) ** 2))
        return (z[:, 2] + sd * jax.random.normal(key, (n,)))[:, None]

    def expected(state, z):
        return z[2] + jax.nn.sigmoid(z[0]) * (state - z[2])

    def move(key, state, z):
        return expected(state, z) + jnp.exp(z[1] / 2) * jax.random.normal(key, (1,))

    def ahead(y, state, z):
        return log_density(y, expected(state, z))

    return smcx.liu_west_filter(
        key, None, move, lambda y, state, z: log_density(y, state), ahead,
        priors, ys, n, shrinkage=0.95, resampling_threshold=0.5, parameter_moves="on_selection",
        param_initial_state_sampler=start, store_history=False,
    ).marginal_loglik  # fmt: skip


def measure(algorithm, ys, n):
    run = jax.jit(lambda key, ys: algorithm(key, ys, n))
    times = []
    for seed in range(4):
        start = time.process_time()
        loglik = float(run(jax.random.key(seed), ys))
        times.append(time.process_time() - start)
    return {"seconds": min(times[1:]), "loglik": loglik}


algorithm, (path, *sizes) = (liu_west, sys.argv[2:]) if sys.argv[1] == "liu_west" else (bootstrap, sys.argv[1:])
print(json.dumps({n: measure(algorithm, np.load(path), int(n)) for n in sizes}))
