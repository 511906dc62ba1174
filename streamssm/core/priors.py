"""Frozen scipy.stats distributions as priors. scipy.stats is slow to import, so it is only recognised here."""

from collections.abc import Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.types import Array

# A distribution of scipy.stats or a stand-in for one. SciPy has no public type that covers them.
Distribution: TypeAlias = Any

# The multivariate priors, and the attributes that rebuild each.
JOINT_PRIORS = {
    "multivariate_normal": ("mean", "cov"),
    "invwishart": ("df", "scale"),
    "wishart": ("df", "scale"),
    "dirichlet": ("alpha",),
}


class Prior(Protocol):
    """A frozen scipy.stats distribution."""

    def logpdf(self, values: Array, /) -> Array: ...


class Entrywise(tuple[Distribution, ...]):
    """Independent priors of different families, one for each entry of a vector; it acts as one frozen distribution."""

    dist = None

    def support(self) -> Array:
        return np.array([prior.support() for prior in self], float).T

    def logpdf(self, values: Array) -> Array:
        return np.stack([prior.logpdf(values[..., i]) for i, prior in enumerate(self)], axis=-1)

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return np.stack([prior.rvs(size=size[:-1], random_state=random_state) for prior in self], axis=-1)


class Rowwise(tuple[Distribution, ...]):
    """A Dirichlet prior for each row of a matrix of probabilities; it acts as one, whose `alpha` is a matrix."""

    @property
    def alpha(self) -> Array:
        return np.array([prior.alpha for prior in self], float)


class RandomVariable:
    """One of scipy.stats' random variables that has no frozen twin, such as a transformed one. No file can hold it."""

    dist = None

    def __init__(self, variable: Distribution) -> None:
        self.variable = variable
        self.support, self.logpdf = variable.support, variable.logpdf
        self.ppf, self.isf = variable.icdf, variable.iccdf
        self.shape = np.shape(variable.support()[0])

    def rvs(self, size: tuple[int, ...], random_state: np.random.Generator) -> Array:
        return self.variable.sample(size[: len(size) - len(self.shape)], rng=random_state)


def _is_random_variable(value: object) -> bool:
    return hasattr(value, "iccdf") and any(kind.__module__.startswith("scipy.stats") for kind in type(value).__mro__)


def is_prior(value: object) -> bool:
    kind = type(value)
    is_frozen = kind.__module__.startswith("scipy.stats") and kind.__name__.endswith("frozen")
    return is_frozen or kind in (Entrywise, Rowwise, RandomVariable) or _is_random_variable(value)


def is_dirichlet(value: object) -> bool:
    return isinstance(value, Rowwise) or (is_prior(value) and type(value).__name__ == "dirichlet_frozen")


def frozen(prior: Distribution) -> Distribution:
    """A random variable, such as `scipy.stats.Normal(mu=0, sigma=1)`, in the frozen form; any other value as it is."""
    if not _is_random_variable(prior):
        return prior
    names = [kind.__name__ for kind in type(prior).__mro__]
    if "DiscreteDistribution" in names:
        raise ModelError(f"a prior must be continuous, and {prior} is not")
    if "Normal" in names:
        return make_prior("norm", {"loc": prior.mu, "scale": prior.sigma})
    if "Uniform" in names:
        return make_prior("uniform", {"loc": prior.a, "scale": prior.b - prior.a})
    return RandomVariable(prior)


def side_by_side(each: Array) -> Distribution:
    """One prior for an array of scalar priors. Those of one family stay of it, and so stay conjugate."""
    each = np.reshape(np.fromiter(map(frozen, each.flat), object), each.shape)
    if any(map(is_dirichlet, each.flat)):
        if each.ndim > 1 or not all(map(is_dirichlet, each)) or len({prior.alpha.shape for prior in each}) > 1:
            raise ModelError("a list of dirichlet priors needs one for each row, and all of the same length")
        return Rowwise(each)
    if not each.size or not all(
        is_prior(prior) and not is_joint(prior) and not prior_shape(prior) for prior in each.flat
    ):
        raise ModelError("a list of priors needs a frozen scipy.stats distribution of one number for each entry")
    names, arguments = zip(*map(prior_arguments, each.flat), strict=True)
    if len({type(prior.dist) for prior in each.flat}) == 1 and type(each.flat[0].dist).__name__ == f"{names[0]}_gen":
        stacked = {key: np.reshape([given[key] for given in arguments], each.shape) for key in arguments[0]}
        return each.flat[0].dist(**stacked)
    if each.ndim > 1:
        raise ModelError(f"the priors of a matrix's entries must be of one family, not {', '.join(sorted(set(names)))}")
    return Entrywise(each)


def is_joint(prior: Distribution) -> bool:
    """Whether the prior describes a whole array, not each entry on its own."""
    return not hasattr(prior, "dist")


def prior_arguments(prior: Distribution) -> tuple[str, dict[str, Array]]:
    """The distribution's name in scipy.stats, and all of its arguments by keyword."""
    if isinstance(prior, Entrywise):
        return "entrywise", {}
    if isinstance(prior, RandomVariable):
        return "random variable", {}
    if isinstance(prior, Rowwise):
        return "dirichlet", {"alpha": prior.alpha}
    if is_joint(prior):
        name = type(prior).__name__.removesuffix("_frozen")
        if name not in JOINT_PRIORS:
            raise ModelError(f"{name} is not a supported prior; the multivariate ones are {', '.join(JOINT_PRIORS)}")
        return name, {key: getattr(prior, key) for key in JOINT_PRIORS[name]}
    if not hasattr(prior.dist, "pdf"):
        raise ModelError(f"a prior must be continuous, and {prior.dist.name} is not")
    keys = [*(prior.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, prior.args, strict=False)) | prior.kwds
    return prior.dist.name, {key: given[key] for key in keys}


def is_in_scipy(name: str) -> bool:
    """False for the name of a distribution that a user has defined, such as a histogram."""
    from scipy import stats

    return hasattr(stats, name)


def make_prior(name: str, arguments: Mapping[str, object]) -> Distribution:
    """The reverse of `prior_arguments`."""
    from scipy import stats

    family = getattr(stats, name, None)
    if name not in JOINT_PRIORS and not isinstance(family, stats.rv_continuous):
        raise ModelError(f"{name!r} is not a continuous distribution of scipy.stats")
    return getattr(stats, name)(**arguments)


def describe_prior(prior: Distribution) -> str:
    if isinstance(prior, Entrywise | Rowwise):
        return f"[{', '.join(map(describe_prior, prior))}]"
    if isinstance(prior := frozen(prior), RandomVariable):
        return str(prior.variable)
    name, arguments = prior_arguments(prior)
    return f"{name}({', '.join(f'{key}={np.asarray(value).tolist()}' for key, value in arguments.items())})"


def prior_shape(prior: Distribution) -> tuple[int, ...]:
    """The shape of one draw."""
    if isinstance(prior, Entrywise):
        return (len(prior),)
    if isinstance(prior, RandomVariable):
        return prior.shape
    name, arguments = prior_arguments(prior)
    if is_joint(prior):
        return np.shape(np.atleast_2d(arguments["scale"]) if "wishart" in name else next(iter(arguments.values())))
    return np.broadcast_shapes(*map(np.shape, arguments.values()))


def log_density(prior: Distribution, values: Array, free: Array) -> Array:
    """The log density of `values` (shape + (n,)), over the `free` entries; shape (n,)."""
    n = values.shape[-1]
    if not is_joint(prior):
        return prior.logpdf(np.moveaxis(values, -1, 0))[:, free].reshape(n, -1).sum(axis=1)
    name, shape = prior_arguments(prior)[0], prior_shape(prior)
    blocks = values.reshape(-1, *shape, n)
    each = [np.reshape(prior.logpdf(block.T if name == "multivariate_normal" else block), n) for block in blocks]
    return np.sum(each, axis=0)


def draw(prior: Distribution, shape: tuple[int, ...], n: int, rng: np.random.Generator) -> Array:
    """`n` draws, of shape `shape + (n,)`."""
    if is_joint(prior):
        size: int | tuple[int, ...] = n * int(np.prod(shape)) // int(np.prod(prior_shape(prior)))
    else:
        size = (n, *shape)
    return np.moveaxis(np.reshape(prior.rvs(size=size, random_state=rng), (n, *shape)), 0, -1)


def draw_given(prior: Distribution, base: Array, free: Array, n: int, rng: np.random.Generator) -> Array:
    """`n` draws of the `free` entries from a joint prior, given that the others are those of `base`.

    The result has the shape `base.shape + (n,)`. A covariance's free entries are square blocks with zeros beside them.
    """
    name, _ = prior_arguments(prior)
    values, shape = np.repeat(base[..., None], n, axis=-1), prior_shape(prior)
    parts = values.reshape(-1, *shape, n), base.reshape(-1, *shape), free.reshape(-1, *shape)  # a prior may serve rows
    for own, known, unknown in zip(*parts, strict=True):
        if name != "multivariate_normal":
            for block in np.unique(unknown[unknown.any(axis=1)], axis=0):
                square = np.ix_(block, block)
                own[square] = draw(_wishart_block(name, prior, block), known[square].shape, n, rng)
        elif unknown.any():
            own[unknown] = rng.multivariate_normal(*_normal_given(prior, known, unknown), n).T
    return np.where(free[..., None], values, base[..., None])


def _normal_given(prior: Distribution, known: Array, free: Array) -> tuple[Array, Array]:
    """The mean and covariance of the free entries, given the others."""
    across = prior.cov[np.ix_(free, ~free)]
    regression = np.linalg.solve(prior.cov[np.ix_(~free, ~free)], across.T).T
    mean = prior.mean[free] + regression @ (known - prior.mean)[~free]
    return mean, prior.cov[np.ix_(free, free)] - regression @ across.T


def _wishart_block(name: str, prior: Distribution, block: Array) -> Distribution:
    """The law of a block on the diagonal, given that the entries beside it are 0."""
    square, others = np.ix_(block, block), np.count_nonzero(~block)
    if name == "invwishart":
        return make_prior(name, {"df": prior.df + others, "scale": prior.scale[square]})
    return make_prior(name, {"df": prior.df - others, "scale": np.linalg.inv(np.linalg.inv(prior.scale)[square])})
