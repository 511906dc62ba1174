"""A fit as text for a report."""

import math
import textwrap
from typing import TYPE_CHECKING

import numpy as np

from streamssm.core.described import arguments_of
from streamssm.core.errors import ModelError
from streamssm.core.tabulation import number, table, time_text
from streamssm.core.values import show
from streamssm.models.components.aggregate import unwrapped
from streamssm.models.components.base import Component
from streamssm.models.components.intervention import Intervention
from streamssm.models.components.regression import Regression
from streamssm.models.part import Part
from streamssm.models.systems.base import System, bind
from streamssm.models.systems.built import BuiltLinearSystem
from streamssm.models.systems.linear import LinearSystem
from streamssm.offline.diagnostics.gaussian import filtered_record
from streamssm.offline.diagnostics.residuals import p_text
from streamssm.offline.fitting.estimator import Estimator
from streamssm.offline.fitting.space import Space
from streamssm.offline.fitting.starts import is_variance

if TYPE_CHECKING:
    from streamssm.offline.fitting.result import FitResult

_METHODS = {"mle": "maximum likelihood", "map": "maximum a posteriori", "em": "EM"}
_COLUMNS = ["estimate", "std. error", "z", "p-value"]
_WIDTH, _LONGEST_LOADINGS = 100, 40


def summary(fit: "FitResult", estimator: Estimator) -> str:
    parts = [_heading(fit), _estimates(fit), _effects(estimator), _diagnostics(fit), _notes(fit)]
    return "\n\n".join(part for part in parts if part)


def _heading(fit: "FitResult") -> str:
    series, steps = fit.series, f"{fit.iterations} iteration{'s' * (fit.iterations != 1)}"
    missing = series.observations.size - fit.n_obs
    first, last = (time_text(series.rows.timeline.label(at)) for at in series.rows.index[[0, -1]])
    lines = {
        "Model": _formula(bind(fit.model)),
        "Data": f"{fit.n_obs} observed values" + f", {missing} missing" * (missing > 0) + f", from {first} to {last}",
        "Method": f"{_METHODS.get(fit.method, fit.method)}, {fit.likelihood} likelihood",
        "Search": f"converged in {steps}" if fit.converged else f"DID NOT CONVERGE in {steps}: {fit.message}",
        "Log-likelihood": f"{fit.loglik:.4f}"
        + f" (diffuse: {fit.n_diffuse} observation{'s' * (fit.n_diffuse > 1)})" * (fit.n_diffuse > 0),
        "AIC, BIC": f"{fit.aic:.3f}, {fit.bic:.3f} ({fit.n_params} parameter{'s' * (fit.n_params != 1)})",
    }
    for name, value in fit.details.items():
        if isinstance(value, str | int | float) and value != 0:
            lines[name.replace("_", " ").capitalize()] = number(value) if isinstance(value, float) else str(value)
    width = max(map(len, lines)) + 2
    return "\n".join(
        textwrap.fill(text, _WIDTH, initial_indent=name.ljust(width), subsequent_indent=" " * width)
        for name, text in lines.items()
    )


def _formula(system: System) -> str:
    """Its structure and known values; the unknowns have a table of their own."""
    name = type(system.model).__name__
    if isinstance(system, BuiltLinearSystem):
        return f"{name} ({' + '.join(type(c).__name__ for c in system.components)})"
    if name != "Model" or not isinstance(system, LinearSystem):
        return name

    def described(part: Part) -> str:
        unknown = [key for key, p in part.declared.items() if p.free]
        text = repr(part.with_arguments(dict.fromkeys(set(unknown) - {"loadings"}))).replace("=None", "=?")
        inner = unwrapped(part) if isinstance(part, Component) else part
        if "loadings" in inner.declared and (given := arguments_of(inner).get("loadings")) is not None:
            brief = "?" if "loadings" in unknown else show(given) if len(show(given)) <= _LONGEST_LOADINGS else "..."
            text = text.replace(f"loadings={show(given)}", f"loadings={brief}")
        return text

    try:
        return f"{' + '.join(map(described, system.components))}, with {described(system.obs)}"
    except ModelError:  # some shapes are known only from the values
        return f"{' + '.join(type(c).__name__ for c in system.components)}, with {type(system.obs).__name__}"


def _row(label: str, estimate: float, se: float, testable: bool) -> list[str]:
    if not (testable and 0 < se < math.inf):
        return [label, number(estimate), number(se, 4), "", ""]
    z = estimate / se
    return [label, number(estimate), number(se, 4), f"{z:.2f}", p_text(math.erfc(abs(z) / math.sqrt(2)))]


def _estimates(fit: "FitResult") -> str:
    if not fit.n_params:
        return ""
    space, testable = Space(bind(fit.model)), {}
    for name, p in space.parameters.items():
        # A z test of 0 holds only where 0 lies inside the allowed values.
        inside = np.all(getattr(p.transform, "low", -1) < 0) and not is_variance(p) and p.constraint.kind != "simplex"
        testable[name] = (
            ~np.eye(p.shape[0], dtype=bool) if p.constraint.kind == "covariance" else np.full(p.shape, inside)
        )
    columns = (space.entries(values).tolist() for values in (fit.params, fit.se, testable))
    return table([["Parameter", *_COLUMNS], *map(_row, space.labels, *columns)])


def _effects(estimator: Estimator) -> str:
    """Coefficients that are states, as the last row leaves them."""
    system = estimator.system.concrete()
    if not (isinstance(system, LinearSystem) and system.is_gaussian):
        return ""
    places = [
        span.start + i
        for part, span in zip(system.components, system.spans, strict=True)
        if isinstance(inner := unwrapped(part), Regression | Intervention)
        for i in range(len(inner.state_names))
    ]
    if not places:
        return ""
    work = filtered_record(system, estimator.series).work
    mean, sd, rows = work.mean, np.sqrt(work.cov().diagonal()), [["State at the end", *_COLUMNS]]
    names = system.shown_states(estimator.series.names)
    for i in places:
        name = names[i]
        rows.append(_row(name, mean[i], sd[i], True) if sd[i] < math.inf else _row(name, math.nan, math.nan, False))
    return table(rows)


def _diagnostics(fit: "FitResult") -> str:
    try:
        checks = fit.diagnostics()
    except ModelError:
        return ""
    return checks.summary()


def _notes(fit: "FitResult") -> str:
    notes = []
    if any(np.isnan(se).any() for se in fit.se.values()):
        notes.append(
            "A dash marks an estimate that lies on a limit, or that the data do not identify; the other standard "
            "errors take it as known."
        )
    if fit.n_diffuse:
        notes.append("AIC and BIC compare only models with the same diffuse part.")
    if "unidentified_states" in fit.details:
        notes.append(
            "The data do not determine the unidentified states, as when regressors are collinear or never vary, or the "
            "counts of one season are all 0. Their variance stays infinite; what the data do determine is unaffected."
        )
    return "\n".join(textwrap.fill(note, _WIDTH) for note in notes)
