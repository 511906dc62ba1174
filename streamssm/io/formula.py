"""Models from `--model`. A formula can name only the parts of a model and the priors of scipy.stats."""

import difflib
import inspect
import math
import os
import re
from functools import reduce
from operator import add
from typing import Any

import numpy as np

import streamssm
from streamssm.core import priors
from streamssm.core.described import Described
from streamssm.core.values import Free, Input
from streamssm.io.errors import InputError
from streamssm.io.syntax import FormulaError, Node, parse
from streamssm.models.base import BaseModel
from streamssm.models.components.base import Component
from streamssm.models.families import Family

_CONSTANTS = {"true": True, "false": False, "none": None, "inf": math.inf}
_NEED_CODE = ("Custom", "Nonlinear", "Parametric", "Component", "Family")
_PRIOR_ALIASES = {"normal": "norm", "inverse_gamma": "invgamma", "lognormal": "lognorm", "exponential": "expon"}


def read_model(text: str) -> Any:
    """The model that a formula describes, or that the JSON file at the path `text` holds."""
    if text.lower().endswith(".json") or (os.path.exists(text) and not re.fullmatch(r"\w+", text)):
        return streamssm.load_model(text)
    if re.fullmatch(r"\w+", text) and _find_class(text) is None and os.path.isfile(text):
        return streamssm.load_model(text)
    return from_formula(text)


def from_formula(formula: str) -> Any:
    """
    >>> from_formula("level(var=1469.1) + gaussian(var=15099)").params
    {'level.var': 1469.1, 'obs.var': 15099.0}
    """
    top, settings = parse(formula)
    with np.errstate(all="ignore"):
        return _Builder(formula).model(top, settings)


def read_family(text: str) -> Any:
    """The family of observations that a formula of one term describes."""
    family = _Builder(text)._part(parse(text)[0])
    if not isinstance(family, Family):
        raise InputError(f"{text} is not a family of observations, such as gaussian or poisson")
    return family


def read_options(texts: list[str]) -> dict[str, Any]:
    """Keywords from `--option NAME=VALUE`, with values as in a formula."""
    options = {}
    for text in texts:
        name, equals, value = text.partition("=")
        if not equals or not value.strip():
            raise InputError(f"--option takes NAME=VALUE, not {text!r}")
        options[name.strip().replace("-", "_")] = _Builder(value).value(parse(value)[0])
    return options


def _plain(name: str) -> str:
    return name.replace("_", "").lower()


def _snake(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def _find_class(name: str) -> Any:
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

    def model(self, node: Node, settings: dict[str, Node]) -> Any:
        """Components and at most one family, with any `initial(...)`; or else one whole model."""
        components, families = list[Any](), list[Any]()
        start = {name: self.value(item) for name, item in settings.items()}
        for name in start.keys() - {"initial", "initial_lag"}:
            raise self._fail(settings[name], f"{name}= belongs inside a part's brackets; only initial= stands outside")
        terms = node.items if node.kind == "sum" else [node]
        for term in terms:
            if term.kind == "call" and term.value == "initial":
                if "initial" in start:
                    raise self._fail(term, "the start is given twice")
                start |= self._call(term, _initial)
                continue
            part = self._part(term)
            if isinstance(part, BaseModel):
                if len(terms) > 1 or start:
                    raise self._fail(term, f"{term.value} is a whole model, so nothing can be added to it")
                return part
            if not isinstance(part, Component | Family):
                raise self._fail(term, f"{term.value} is a value, and belongs inside a part, as in level(var=...)")
            if isinstance(part, Family) and families:
                raise self._fail(term, "a model has one family of observations, and this is a second")
            (families if isinstance(part, Family) else components).append(part)
        if not components:
            raise self._fail(node, "a model needs a component, such as level(), beside its family")
        return self._guarded(node, lambda: streamssm.Model(reduce(add, components), *families, **start))

    def _part(self, node: Node) -> Any:
        if node.kind not in ("word", "call"):
            raise self._fail(node, "expected a component or a family, such as level() or poisson()")
        kind = _find_class(node.value)
        if kind is None:
            names = part_names()
            close = difflib.get_close_matches(node.value.lower(), names, 1)
            hint = f"did you mean {close[0]}?" if close else f"there are {', '.join(names)}"
            raise self._fail(node, f"{node.value} is not a component or a family; {hint}")
        if kind.__name__ in _NEED_CODE:
            raise self._fail(node, f"{node.value} is made of Python functions, so no formula can describe it")
        return self._call(node, kind)

    def _call(self, node: Node, kind: Any) -> Any:
        signature = inspect.signature(inspect.getattr_static(kind, "__init__") if isinstance(kind, type) else kind)
        parameters = [p for name, p in signature.parameters.items() if name != "self"]
        takes = f"{node.value} takes {', '.join(p.name for p in parameters) or 'no arguments'}"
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

    def _argument(self, name: str, node: Node) -> Any:
        if name == "models" and node.kind in ("list", "tuple"):
            return [self.model(item, {}) for item in node.items]
        if name == "state":
            parts = [self._part(term) for term in (node.items if node.kind == "sum" else [node])]
            return self._guarded(node, lambda: reduce(add, parts))
        return self._part(node) if name == "obs" else self.value(node)

    def value(self, node: Node) -> Any:
        match node.kind:
            case "constant":
                return node.value
            case "word":
                return Free() if node.value.lower() == "free" else _CONSTANTS.get(node.value.lower(), node.value)
            case "list":
                return [self.value(item) for item in node.items]
            case "tuple":
                return tuple(self.value(item) for item in node.items)
            case "sum":
                raise self._fail(node, "+ joins the parts of a model, and does no arithmetic")
        kind = {"free": Free, "input": Input}.get(node.value.lower())
        return self._call(node, kind) if kind else self._prior(node)

    def _prior(self, node: Node) -> Any:
        from scipy import stats

        name = _PRIOR_ALIASES.get(node.value, node.value)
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

    def _guarded(self, node: Node, build: Any) -> Any:
        """Whatever a constructor makes of odd arguments becomes a message that points at them."""
        try:
            return build()
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise self._fail(node, str(error)) from None


def _initial(mean: Any, cov: Any, lag: int = 0) -> dict[str, Any]:
    return {"initial": (mean, cov)} | ({"initial_lag": lag} if lag else {})


def _frozen(name: str, arguments: dict[str, Any]) -> Any:
    for key, value in arguments.items():
        if np.asarray(value).dtype.kind not in "if":
            raise ValueError(f"{key} of {name} must be a number or a list of numbers")
    prior = priors.make_prior(name, arguments)
    if not priors.is_joint(prior) and np.isnan(prior.support()).any():
        raise ValueError(f"these arguments are outside the range that {name} allows")
    return prior
