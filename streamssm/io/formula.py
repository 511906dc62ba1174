"""Models from formulas. A formula can name only the parts of a model and the priors of scipy.stats."""

import difflib
import inspect
import math
import os
import re
from collections.abc import Callable
from functools import reduce
from operator import add
from typing import TypeVar

import numpy as np

import streamssm
from streamssm.core import priors
from streamssm.core.described import Described
from streamssm.core.values import Free, Input
from streamssm.io.errors import InputError
from streamssm.io.messages import log, option
from streamssm.io.syntax import FormulaError, Node, parse
from streamssm.models.base import BaseModel
from streamssm.models.components.base import Component
from streamssm.models.families import Family

T = TypeVar("T")

_CONSTANTS = {"true": True, "false": False, "none": None, "inf": math.inf}
_NEED_CODE = ("Custom", "ConditionallyLinear", "Nonlinear", "Parametric", "Component", "Family")
_PRIOR_ALIASES = {"normal": "norm", "inverse_gamma": "invgamma", "lognormal": "lognorm", "exponential": "expon"}


def read_model(text: str) -> BaseModel:
    """The model that a formula describes, or that the JSON file at the path `text` holds."""
    if text.lower().endswith(".json") or (os.path.exists(text) and not re.fullmatch(r"\w+", text)):
        return streamssm.load_model(text)
    if re.fullmatch(r"\w+", text) and _find_class(text) is None and os.path.isfile(text):
        return streamssm.load_model(text)
    return from_formula(text)


def from_formula(formula: str) -> BaseModel:
    """Builds the model that a formula describes, as the commands do.

    A formula is never run as Python. It can name only the parts of a model, and the priors of `scipy.stats`.

    Parameters
    ----------
    formula : str
        Components and at most one family of observations, joined by `+`, each with the arguments of its class. It may
        also be one whole model, such as `switching(...)`. A value that is left out is unknown.

    Returns
    -------
    BaseModel
        The model that the same classes would make in Python.

    Raises
    ------
    FormulaError
        If the formula cannot be read. The message quotes the place.

    Examples
    --------
    >>> from_formula("level(var=1469.1) + gaussian(var=15099)").params
    {'level.var': 1469.1, 'obs.var': 15099.0}
    """
    top, settings = parse(formula)
    with np.errstate(all="ignore"):
        return _Builder(formula).model(top, settings)


def read_family(text: str) -> Family:
    """The family of observations that a formula of one term describes."""
    family = _Builder(text).part(parse(text)[0])
    if not isinstance(family, Family):
        raise InputError(f"{text} is not a family of observations, such as gaussian or poisson")
    return family


def read_options(texts: list[str]) -> dict[str, object]:
    """Keywords from texts of the form NAME=VALUE, with values as in a formula."""
    options: dict[str, object] = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or not value.strip():
            raise InputError(f"{option('option')} takes NAME=VALUE, not {text!r}")
        if (name := name.strip().replace("-", "_")) in options:
            log.warning(f"an earlier value of {name} is dropped for the later {option('option', text)}")
        options[name] = _Builder(value).value(parse(value)[0])
    return options


def _plain(name: str) -> str:
    return name.replace("_", "").lower()


def _snake(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _find_class(name: str) -> type | None:
    """The public class that a formula may call `name`. No other attribute of the package is ever touched."""
    for public in dir(streamssm):
        if _plain(public) == _plain(name) and public[0].isupper():
            found = getattr(streamssm, public)
            if isinstance(found, type) and issubclass(found, Described | Free | Input):
                return found
    return None


def part_names() -> list[str]:
    """Every component, family and kind of model, as a formula spells it."""
    names = [name for name in dir(streamssm) if name[0].isupper() and name not in _NEED_CODE]
    return [_snake(name) for name in names if not name.endswith(("Filter", "Error", "Warning")) and _find_class(name)]


class _Builder:
    def __init__(self, formula: str) -> None:
        self._formula = formula

    def _fail(self, node: Node, reason: str) -> InputError:
        return FormulaError(self._formula, node.at, reason)

    def model(self, node: Node, settings: dict[str, Node]) -> BaseModel:
        """Components and at most one family, with any `initial(...)`; or else one whole model."""
        components, families = list[Component](), list[Family]()
        start = {name: self.value(item) for name, item in settings.items()}
        for name in start.keys() - {"initial", "initial_lag", "series"}:
            raise self._fail(
                settings[name], f"{name}= belongs inside a part's brackets; only initial= and series= stand outside"
            )
        terms = node.items if node.kind == "sum" else [node]
        for term in terms:
            if term.kind == "call" and term.name == "initial":
                if "initial" in start:
                    raise self._fail(term, "the start is given twice")
                start |= self._call(term, _initial)
                continue
            part = self.part(term)
            if isinstance(part, BaseModel):
                if len(terms) > 1 or start:
                    raise self._fail(term, f"{term.name} is a whole model, so nothing can be added to it")
                return part
            if not isinstance(part, Component | Family):
                raise self._fail(term, f"{term.name} is a value, and belongs inside a part, as in level(var=...)")
            if isinstance(part, Family) and families:
                raise self._fail(term, "a model has one family of observations, and this is a second")
            if isinstance(part, Family):
                families.append(part)
            else:
                components.append(part)
        if not components:
            raise self._fail(node, "a model needs a component, such as level(), beside its family")
        build: Callable[..., BaseModel] = streamssm.Model  # it checks the types of its arguments itself
        return self._guarded(node, lambda: build(reduce(add, components), *families, **start))

    def part(self, node: Node) -> object:
        if node.kind not in ("word", "call"):
            raise self._fail(node, "expected a component or a family, such as level() or poisson()")
        kind = _find_class(node.name)
        if kind is None:
            names = part_names()
            close = difflib.get_close_matches(node.name.lower(), names, 1)
            hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(names)}"
            raise self._fail(node, f"{node.name} is not a component or a family; {hint}")
        if kind.__name__ in _NEED_CODE:
            raise self._fail(node, f"{node.name} is made of Python functions, so no formula can describe it")
        return self._call(node, kind)

    def _call(self, node: Node, kind: Callable[..., T]) -> T:
        signature = inspect.signature(inspect.getattr_static(kind, "__init__") if isinstance(kind, type) else kind)
        parameters = [p for name, p in signature.parameters.items() if name != "self"]
        takes = f"{node.name} takes {', '.join(p.name for p in parameters) or 'no arguments'}"
        for name in node.keywords:
            if all(p.name != name and p.kind is not p.VAR_KEYWORD for p in parameters):
                raise self._fail(node, f"there is no argument {name}; {takes}")
        try:
            given = signature.replace(parameters=parameters).bind_partial(*node.items, **node.keywords).arguments
            signature.replace(parameters=parameters).bind(**given)
        except TypeError as error:
            raise self._fail(node, f"{error}; {takes}") from None
        arguments = {name: self._argument(name, item) for name, item in given.items()}
        return self._guarded(node, lambda: kind(**arguments))

    def _argument(self, name: str, node: Node) -> object:
        if name == "models" and node.kind in ("list", "tuple"):
            return [self.model(item, {}) for item in node.items]
        if name == "model":
            return self.model(node, {})
        if name in ("state", "component"):
            parts = [self.part(term) for term in (node.items if node.kind == "sum" else [node])]
            return self._guarded(node, lambda: reduce(add, parts))
        return self.part(node) if name == "obs" else self.value(node)

    def value(self, node: Node) -> object:
        match node.kind:
            case "constant":
                return node.constant
            case "word":
                return Free() if node.name.lower() == "free" else _CONSTANTS.get(node.name.lower(), node.name)
            case "list":
                return [self.value(item) for item in node.items]
            case "tuple":
                return tuple(self.value(item) for item in node.items)
            case "sum":
                raise self._fail(node, "+ joins the parts of a model, and does no arithmetic")
        kind = {"free": Free, "input": Input}.get(node.name.lower())
        return self._call(node, kind) if kind else self._prior(node)

    def _prior(self, node: Node) -> object:
        from scipy import stats

        name = _PRIOR_ALIASES.get(node.name, node.name)
        known = [key for key, item in vars(stats).items() if isinstance(item, stats.rv_continuous)]
        if name not in (*known, *priors.JOINT_PRIORS):
            close = difflib.get_close_matches(name, [*known, *priors.JOINT_PRIORS, "free", "input"], 1)
            reason = "a value is a number, a list, free(...), input(...) or a continuous prior of scipy.stats"
            raise self._fail(node, f"{reason}, and not {name}" + (f"; did you mean {close[0]}?" if close else ""))
        keys = priors.JOINT_PRIORS.get(name) or (*re.findall(r"\w+", getattr(stats, name).shapes or ""), "loc", "scale")
        given = dict(zip(keys, node.items, strict=False))
        if len(node.items) > len(keys) or not (set(keys) - set(given)).issuperset(node.keywords):
            raise self._fail(node, f"{name} takes {', '.join(keys)}, each once")
        if lacking := [key for key in keys if key not in (*given, *node.keywords, "loc", "scale", "cov")]:
            raise self._fail(node, f"{name} needs {', '.join(lacking)}")
        arguments = {key: self.value(item) for key, item in (given | node.keywords).items()}
        return self._guarded(node, lambda: _frozen(name, arguments))

    def _guarded(self, node: Node, build: Callable[[], T]) -> T:
        """Whatever a constructor makes of odd arguments becomes a message that points at them."""
        try:
            return build()
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise self._fail(node, str(error)) from None


def _initial(mean: object, cov: object, lag: int = 0) -> dict[str, object]:
    return {"initial": (mean, cov)} | ({"initial_lag": lag} if lag else {})


def _frozen(name: str, arguments: dict[str, object]) -> object:
    for key, value in arguments.items():
        if np.asarray(value).dtype.kind not in "if":
            raise ValueError(f"{key} of {name} must be a number or a list of numbers")
    prior = priors.make_prior(name, arguments)
    if not priors.is_joint(prior) and np.isnan(prior.support()).any():
        raise ValueError(f"these arguments are outside the range that {name} allows")
    return prior
