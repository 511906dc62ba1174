"""Writes the manual's table of offline methods from the registry."""

import re
from pathlib import Path

from streamssm.models.methods import offered
from streamssm.models.systems.kinds import Kind

PAGE = Path(__file__).parents[1] / "docs" / "choosing.md"
TASKS = {"loglik": "likelihood", "fit": "likelihood", "smooth": "method", "sample_states": "method", "mcmc": "method"}
KINDS = {
    Kind.GAUSSIAN: "`Gaussian` noise",
    Kind.MIXTURE: "`GaussianMixture` noise",
    Kind.FAMILY: "any other family",
    Kind.ADDITIVE: "`Nonlinear`",
    Kind.MARKOV: "`Custom`",
    Kind.CONDITIONAL: "`ConditionallyLinear`",
    Kind.SWITCHING: "`Switching`",
    Kind.GLARMA: "`GLARMA`",
    Kind.INTERMITTENT: "`Intermittent`",
    Kind.COMBINED: "`Transformed`, `Average`",
}


def table():
    rows = [["kind of model", *(f"`{task}({option}=)`" for task, option in TASKS.items())]]
    for kind, label in KINDS.items():
        rows.append([label, *(", ".join(name for name in offered(task, kind) if name != "auto") for task in TASKS)])
    head, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([head, "|---" * len(rows[0]) + "|\n", *body])


def written(page):
    """The page's text with the table brought up to date."""
    return re.sub(r"^\| kind of model \|.*\n(\|.*\n)*", table(), page, flags=re.MULTILINE)


if __name__ == "__main__":
    PAGE.write_text(written(PAGE.read_text("utf-8")), "utf-8")
