"""The public functions of plain arrays: the particle engine, and the methods of families."""

from itertools import product

import numpy as np

import streamssm as ssm
from streamssm import particles
from streamssm.cli.exercises.samples import Sample
from streamssm.models.families.compiled import compiled_density
from streamssm.particles._threads import LEAST_SHARED


def engine() -> None:
    rng = particles.Generator(1)
    for shape in (2.0, np.full(8, 2.0)):
        rng.gamma(shape, size=8)
        rng.standard_t(shape, size=8)
    cloud = rng.normal(size=(2, 8))
    weights, _ = particles.normalize(rng.random(8))
    for function in (particles.exp, particles.log, particles.log1p, particles.sin, particles.cos, particles.arctan):
        function(weights)
    particles.ess(weights)
    particles.moments(cloud, weights)
    particles.quantile(cloud, weights, 0.5)
    model = ssm.Model(ssm.Trend(1.0, 1.0), ssm.Gaussian(1.0), initial=(0, 1))
    threads = particles.get_threads()
    particles.set_threads(2)  # the machine that runs the code may have more cores than this one
    try:
        for method, n in product(("systematic", "stratified", "residual", "multinomial"), (8, LEAST_SHARED)):
            particles.resample(np.full(n, 1 / n), method=method, seed=rng)
            for kind in (ssm.ParticleFilter, ssm.AuxiliaryFilter):
                f = kind(model, n_particles=n, seed=1, resampling=method, ess_threshold=1.0)
                f.run([0.0, 1.0])
                f.quantile(0.5)
    finally:
        particles.set_threads(threads)


def family(sample: Sample) -> None:
    """A density is compiled for each choice of which of y and its parameters differ between the particles."""
    model = sample.model
    if not isinstance(model, ssm.Model) or sample.inputs or model.signal_dim > 1 or not compiled_density(model.obs):
        return
    obs, signal = model.obs, np.zeros((1, 3))
    values = {name[4:]: np.asarray(value, float) for name, value in model.params.items() if name.startswith("obs.")}
    for rows, *sizes in product((1, 3), repeat=1 + len(values)):
        y = np.full((1, rows), sample.y[0])
        p = {name: np.repeat(values[name][..., None], n, -1) for name, n in zip(values, sizes, strict=True)}
        obs.log_density(y, signal, p)
        obs.derivatives(y, signal, p)
        obs.rough_signal(y, p)
