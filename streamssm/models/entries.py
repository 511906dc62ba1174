"""A list whose entries are numbers, priors and `Free` values, read as one unknown array."""

import numpy as np

from streamssm.core.errors import ModelError
from streamssm.core.priors import is_prior
from streamssm.core.types import Array
from streamssm.core.values import Free, Input, numbers, show


def has_unknown_entries(given: object) -> bool:
    if type(given) is not list and type(given) is not tuple:
        return False
    return any(isinstance(item, Free | Input) or is_prior(item) or has_unknown_entries(item) for item in given)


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
    items, _ = _entries(given)
    return np.reshape([getattr(item, "value", item) or 0.0 for item in items.flat], items.shape).astype(float)


def as_one_unknown(given: object) -> Free:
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
