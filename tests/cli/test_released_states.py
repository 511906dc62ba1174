"""States that the first release wrote go on as a run of the whole input does.

To write them, run this file with that release's package on the path.
"""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

from streamssm.cli import main

FOLDER = Path(__file__).with_name("released")
LL = "level(1) + gaussian(1) + initial(0, 1)"
Y = np.random.default_rng(0).normal(size=400).round(3) + 40 * (np.arange(400) == 397)
KEYED = ["t,host,y", *(f"2024-01-01 {i // 240:02}:{i // 4 % 60:02}:00,{'ab'[i % 2]},{y}" for i, y in enumerate(Y))]
REFUSED = ["t,y", "0,1", "1,2", "9,-1", "2,1", "2,3", "2,4", "3,1"]
# The flags, the table, and how many of its rows the state has taken.
CASES = {
    "watch-model-keys": (["watch", "-m", LL, "--key", "host"], KEYED, 42),
    "unknown-step": (["filter", "-m", LL, "--key", "host"], KEYED, 3),
    "no-times": (["filter", "-m", LL], ["y", *map(str, Y)], 30),
    "refused": (["filter", "-m", "level(1) + poisson", "--method", "laplace", "--errors", "skip"], REFUSED, 5),
}


@pytest.mark.parametrize("name", CASES)
def test_the_whole_input_comes_again(cli, name):
    flags, table, taken = CASES[name]
    shutil.copy(FOLDER / f"{name}.state", "s")
    data = "\n".join(table) + "\n"
    resumed, whole = cli(*flags, "--state", "s", data=data), cli(*flags, data=data)
    if flags[0] == "watch":
        assert f"skipped {taken} rows" in resumed.err
        assert [(event["key"], event["step"]) for event in resumed.events if event["status"] == "opened"] == [
            ("b", 198)
        ]
    else:
        assert resumed.column("level") == pytest.approx(whole.column("level")[taken - len(table) + 1 :])
    assert not cli(*flags, "--state", "s", data=data).out


def test_rows_that_are_skipped_for_their_times_alone_get_a_warning(cli):
    shutil.copy(FOLDER / "refused.state", "s")
    assert "--all-new" in cli("filter", "--state", "s", data="t,y\n0.5,7\n1.5,7\n").err


if __name__ == "__main__":
    for name, (flags, table, taken) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data.csv").write_text("\n".join(table[: taken + 1]) + "\n")
            assert main([flags[0], f"{folder}/data.csv", *flags[1:], "--state", f"{folder}/state"]) == 0
            shutil.copy(f"{folder}/state", FOLDER / f"{name}.state")
