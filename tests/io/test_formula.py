"""A formula builds the model that the same Python would, and anything else is a message that points at the cause."""

import pickle
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import streamssm as ssm
from streamssm.core.encoding import describe
from streamssm.io import limits
from streamssm.io.errors import InputError
from streamssm.io.formula import from_formula, part_names, read_model
from streamssm.models.base import BaseModel
from tests.support.data import ROOT


def level(var=1, noise=2, **start):
    return ssm.Model(ssm.Level(var=var), ssm.Gaussian(var=noise), **start)


SAME = {
    "switching([level(1) + gaussian, level(1) + gaussian], dirichlet([1, 1]), order_by=obs.var)": lambda: ssm.Switching(
        [ssm.Model(ssm.Level(1), ssm.Gaussian())] * 2, stats.dirichlet([1, 1]), order_by="obs.var"
    ),
    "level(var=1469.1) + gaussian(var=15099)": lambda: level(1469.1, 15099),
    " Gaussian( var = 2 )+\nLevel(1,)": level,
    "level(1) + gaussian(2), initial=(0, 1e1), initial_lag=1": lambda: level(initial=(0, 10.0), initial_lag=1),
    "level(1) + gaussian(2) + initial=(-1, 10)": lambda: level(initial=(-1, 10)),
    "level(1) + initial(0, 10, lag=1) + gaussian(2)": lambda: level(initial=(0, 10), initial_lag=1),
    "model(level(1), gaussian(2), initial=(0, 10))": lambda: level(initial=(0, 10)),
    "level(invgamma(3, scale=2)) + gaussian(gamma(2, scale=1/4))": lambda: level(
        stats.invgamma(3, scale=2), stats.gamma(2, scale=0.25)
    ),
    "level(free(0.5, bounds=(0, none))) + gaussian(input('v'))": lambda: level(
        ssm.Free(0.5, bounds=(0, None)), ssm.Input("v")
    ),
    "level(free) + gaussian(input(v))": lambda: level(ssm.Free(), ssm.Input("v")),
    "trend + seasonal(12, form=trig) + regression([price, 'petrol price'])": lambda: ssm.Model(
        ssm.Trend() + ssm.Seasonal(12, form="trig") + ssm.Regression(["price", "petrol price"])
    ),
    'ar(1) + fixed_effects(["intercept", trend]) + poisson': lambda: ssm.Model(
        ssm.AR(1) + ssm.FixedEffects(["intercept", "trend"]), ssm.Poisson()
    ),
    "arima((0,1,1), seasonal_order=(0,1,1,12)) + student_t(4)": lambda: ssm.Model(
        ssm.ARIMA((0, 1, 1), seasonal_order=(0, 1, 1, 12)), ssm.StudentT(4)
    ),
    "cycle(10, 0.9, 1) + intervention('1983-02-01', kind=pulse) + gamma(shape=2)": lambda: ssm.Model(
        ssm.Cycle(10, 0.9, 1) + ssm.Intervention("1983-02-01", kind="pulse"), ssm.Gamma(shape=2)
    ),
    "linear_gaussian(transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[2]])": lambda: ssm.LinearGaussian(
        transition=[[1]], design=[[1]], state_cov=[[1]], obs_cov=[[2]]
    ),
}


@pytest.mark.parametrize("formula", SAME)
def test_a_formula_builds_what_python_would(formula):
    assert describe(from_formula(formula)) == describe(SAME[formula]())


def test_every_part_has_a_name():
    components = "level trend seasonal cycle ar arima kinematic regression fixed_effects intervention linear"
    families = "gaussian student_t gaussian_mixture poisson negative_binomial binomial multinomial gamma volatility"
    assert set(part_names()) >= {*components.split(), *families.split()}


def test_the_manuals_examples():
    section = (
        (ROOT / "docs" / "commands.md").read_text(encoding="utf-8").split("## Model formulas")[1].split("\n## ")[0]
    )
    examples = re.findall(r"\| `(.*)` \|$", section, re.MULTILINE)
    assert len(examples) > 5
    assert all(isinstance(from_formula(example), BaseModel) for example in examples)


def test_a_model_file(tmp_path):
    level().save(tmp_path / "model.json")
    assert describe(read_model(str(tmp_path / "model.json"))) == describe(level())


WRONG = {
    "": "needs a component",
    "poisson()": "needs a component",
    "levle()": "character 1, .*did you mean level",
    "level(1) + seasonal()": "character 12, .*period",
    "level(variance=1)": "no argument variance; level takes var",
    "level(1, var=1)": "multiple values",
    "level(var=1, var=2)": "given twice",
    "level(var=-1)": "level.var",
    "level(var=1": "closing \\) is missing",
    "level(1) gaussian(1)": "character 10, .*expected \\+",
    "level(1), gaussian(1)": "joined by \\+",
    "level(1) +": "at its end",
    "level(1+1)": "no arithmetic",
    "level(1/0)": "division by zero",
    "level(1), var=1": "inside a part",
    "level + poisson + gaussian": "second",
    "level(invgama(3))": "did you mean invgamma",
    "level(invgamma())": "invgamma needs a",
    "level(invgamma(3, rate=1))": "invgamma takes a, loc, scale",
    "level(invgamma(-3))": "outside the range",
    "level(poisson(3))": "continuous prior",
    "regression('price)": "not closed",
    "seasonal(1e9)": "limit",
    "kalman_filter(level)": "not a component",
    "load('x')": "not a component",
    "__import__('os').system('true')": "has no meaning",
    "level(eval('1'))": "not eval",
    "level(" + "[" * 5000: "nested deeper than the limit",
    "level + " * limits.FORMULA_LENGTH: "longer than the limit",
}


@pytest.mark.parametrize("formula", WRONG, ids=lambda formula: formula[:30])
def test_a_wrong_formula_names_the_cause(formula):
    with pytest.raises(InputError, match=WRONG[formula]):
        from_formula(formula)


def calls(names, values):
    keyword = st.sampled_from(["var", "coef", "period", "order", "dim", "name", "bounds", "scale", "df", "initial"])
    argument = values | st.builds("{}={}".format, keyword, values)
    return st.builds(lambda name, items: f"{name}({', '.join(items)})", names, st.lists(argument, max_size=3))


ATOMS = st.sampled_from(
    ["0", "1", "2", "12", "-1", "0.5", "1e300", "1e999", "9" * 30, "x", "''", "none", "true", "free"]
)
VALUES = st.recursive(
    ATOMS,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda items: f"[{','.join(items)}]")
        | calls(st.sampled_from(["free", "input", "invgamma", "norm", "dirichlet", "invwishart", "level", ""]), inner)
    ),
    max_leaves=4,
)
PARTS = calls(st.deferred(lambda: st.sampled_from([*part_names(), "initial"])), VALUES)
SOUP = st.lists(st.sampled_from([*"()[],+-=/'\" .e1\0é", "level", "var", "initial"]), max_size=15).map("".join)


@settings(max_examples=600, derandomize=True, deadline=None)
@given(
    PARTS | PARTS.map("level + {}".format) | st.lists(PARTS, max_size=3).map(" + ".join) | SOUP | st.text(max_size=9)
)
def test_any_text_gives_a_model_or_a_message(formula):
    try:
        assert isinstance(from_formula(formula), BaseModel)
    except InputError as error:
        assert "formula" in str(error)


def test_the_error_survives_the_way_back_from_a_worker_process():
    with pytest.raises(ssm.io.FormulaError, match="at character 9, `gausian`") as caught:
        from_formula("level + gausian")
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
