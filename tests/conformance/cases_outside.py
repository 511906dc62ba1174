"""The filter, family and component of the guide to extending streamssm."""

import re
import sys
from pathlib import Path
from types import ModuleType

import streamssm as ssm
from tests.conformance.case import Case

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text("utf-8")
CLASSES = re.findall(r"^class .*?(?=\n\n\n)", PAGE, re.DOTALL | re.MULTILINE)

guide = sys.modules["guide"] = ModuleType("guide")
exec("\n".join(["import numpy as np", "import streamssm as ssm", *CLASSES]), vars(guide))

CASES = [
    Case(
        "outside-filter",
        guide.EnsembleFilter,
        ssm.Model(ssm.AR(2, [0.5, 0.2], 1), ssm.Gaussian(1)),
        deterministic=False,
    ),
    Case(
        "outside-component",
        ssm.KalmanFilter,
        ssm.Model(guide.OrnsteinUhlenbeck(0.3, 2), ssm.Gaussian(1)),
        own_code=True,
    ),
]
