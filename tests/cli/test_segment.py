from pathlib import Path

import numpy as np
import pytest

import streamssm as ssm

NILE = Path(ssm.datasets.__file__).parent / "nile.csv"


def test_the_nile_breaks_in_1899(cli):
    result, y = cli("segment", NILE, "--plot", "nile.svg"), ssm.datasets.nile().y
    assert [(row["start"], row["end"], row["row"]) for row in result.rows] == [
        ("1871", "1898", "0"),
        ("1899", "1970", "28"),
    ]
    np.testing.assert_allclose(result.column("level"), [y[:28].mean(), y[28:].mean()])
    assert "<svg" in Path("nile.svg").read_text()
    assert len(cli("segment", NILE, "--max-segments", 1).rows) == 1


def test_json_names_breaks_and_outliers_by_date(cli):
    y = np.random.default_rng(0).normal(size=80) + 9 * (np.arange(80) >= 40) + 30 * (np.arange(80) == 10)
    days = np.datetime64("2024-01-01") + np.arange(len(y)).astype("m8[D]")
    data = "day,y\n" + "".join(f"{day},{value}\n" for day, value in zip(days, y, strict=True))
    (found,) = cli("segment", "--json", data=data).events
    assert (found["breaks"], found["outliers"]) == (["2024-02-10"], ["2024-01-11"])


def test_an_exposure_explains_a_jump_in_counts(cli):
    people = np.repeat([5, 50], 40)
    data = "y,people\n" + "".join(
        f"{y},{n}\n" for y, n in zip(np.random.default_rng(0).poisson(people), people, strict=True)
    )
    assert cli("segment", "--obs", "poisson", data=data).column("row").tolist() == [0, 40]
    assert len(cli("segment", "--obs", "poisson(exposure=input(people))", "--plot", "a.png", data=data).rows) == 1


@pytest.mark.parametrize(
    ("obs", "words"), [("poisson", "line 3: "), ("level", "not a family"), ("gamma(2)", "Poisson")]
)
def test_refusals(cli, obs, words):
    assert words in cli("segment", "--obs", obs, data="y\n1\n2.5\n3\n").error
