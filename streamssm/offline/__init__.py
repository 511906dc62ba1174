"""Inference on a whole series: an array, a pandas object, or a filter's history."""

from streamssm.core.lazy import lazy_names

__getattr__, __dir__, __all__ = lazy_names(__name__)
