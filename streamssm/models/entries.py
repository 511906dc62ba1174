"""A list whose entries are numbers, priors and `Free` values, read as one unknown array."""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.priors import is_dirichlet, is_prior
from streamssm.core.types import Array, Json
from streamssm.core.values import Free, Input, numbers, show


def has_unknown_entries(given: object) -> bool:
    if type(given) is not list and type(given) is not tuple:
        return False
    return any(isinstance(item, Free | Input) or is_prior(item) or has_unknown_entries(item) for item in given)


def _by_rows(given: Json) -> tuple[Array, Free] | None:
    """If some rows of a matrix have Dirichlet priors: the entries that are stated, and the matrix as one unknown."""
    rows: list[Json] = [Free(prior=row) if is_prior(row) else row for row in given]
    frees: list[Json] = [row for row in rows if isinstance(row, Free)]
    if not any(is_dirichlet(free.prior) for free in frees):
        return None
    if not all(is_dirichlet(free.prior) and free.bounds is None for free in frees):
        raise ModelError(f"each row of {show(given)} must be fixed numbers, or have a dirichlet prior and no bounds")
    if len({free.value is None for free in frees}) > 1:
        raise ModelError(f"either all of the unknown rows of {show(given)} have a value, or none")
    stated: list[Array] = []
    unknown: list[Json] = []
    for row in rows:
        is_free = isinstance(row, Free)
        value = row if not is_free else np.zeros(row.prior.alpha.shape) if row.value is None else row.value
        stated.append(numbers(value, "a row"))
        unknown.append(row.mask if is_free and row.mask is not None else np.full(stated[-1].shape, is_free))
    if {part.shape for part in (*stated, *unknown)} != {(len(frees[0].prior.alpha),)}:
        raise ModelError(f"the rows of {show(given)} must all have the same length")
    priors: Json = [(row if isinstance(row, Free) else frees[0]).prior for row in rows]  # a fixed row's is never read
    return np.array(stated), Free(None if frees[0].value is None else stated, prior=priors, mask=unknown)


def _entries(given: object) -> tuple[Array, Array]:
    """Each entry as a `Free` or a number, and which are unknown."""
    items = np.array(given, object)
    for place, item in np.ndenumerate(items):
        item = items[place] = Free(prior=item) if is_prior(item) else item
        if isinstance(item, Input):
            raise ModelError(f"an Input stands for a whole array, and cannot be an entry of {show(given)}")
        parts = (item.value, item.mask, *item.limits()) if isinstance(item, Free) else (numbers(item, "an entry"),)
        if any(part is not None and np.ndim(part) for part in parts):
            raise ModelError(f"{show(given)} must be a regular array, with one number, prior or Free an entry")
    return items, np.vectorize(lambda item: isinstance(item, Free))(items)


def known_entries(given: object) -> Array:
    """The fixed numbers and the current values, with 0 for the other entries."""
    if rows := _by_rows(given):
        return rows[0]
    items, _ = _entries(given)
    return np.reshape([getattr(item, "value", item) or 0.0 for item in items.flat], items.shape).astype(float)


def as_one_unknown(given: object) -> Free:
    if rows := _by_rows(given):
        return rows[1]
    items, unknown = _entries(given)
    frees = items[unknown].tolist()
    for field in ("value", "prior"):
        if len({getattr(free, field) is None for free in frees}) > 1:
            raise ModelError(f"either all of the unknown entries of {show(given)} have a {field}, or none")
    filled = np.where(unknown, items, np.array(frees[0], object))  # a fixed entry's prior and bounds are never read
    prior = bounds = None
    if frees[0].prior is not None:
        prior = np.reshape(np.fromiter((free.prior for free in filled.flat), object), items.shape).tolist()
    if any(free.bounds is not None for free in frees):
        bounds = tuple(np.reshape(ends, items.shape) for ends in zip(*(f.limits() for f in filled.flat), strict=True))
    return Free(None if frees[0].value is None else known_entries(given), bounds=bounds, prior=prior, mask=unknown)
