"""Draws docs/images/: the README's picture, and those that the tutorials save. Needs the plot and pandas extras."""

import contextlib
import re
import tempfile
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

import streamssm as ssm

DOCS = Path(__file__).resolve().parents[1] / "docs"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def draw_front() -> None:
    figure = Figure(figsize=(10, 5.4), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[1, 1.15])

    drivers = ssm.datasets.seatbelts().to_pandas()["y"]
    f = ssm.DiscountFilter(ssm.Model(ssm.Level() + ssm.Seasonal(12)), discount="auto")
    f.run(drivers[:"1974"])
    ssm.plots.filtered(f.run(drivers["1975":], interval=0.95), names="drivers a month", ax=above)
    above.axes[0].set_title("Road casualties in Britain, forecast as they arrive", loc="left", fontsize="medium")

    ssm.plots.incidents(ssm.Monitor().run(100 * ssm.datasets.nyse().y), names="return, %", ax=below)
    below.axes[0].set_title("NYSE returns, watched with no model", loc="left", fontsize="medium")
    below.axes[1].set_xlabel("trading day")
    figure.savefig("front.png")


def main() -> None:
    matplotlib.use("Agg")
    matplotlib.rcParams["savefig.dpi"] = 90
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        draw_front()
        for page in sorted((DOCS / "tutorials").glob("*.md")):
            exec("\n".join(BLOCK.findall(page.read_text("utf-8"))), {})
        for path in Path().glob("*.png"):
            with Image.open(path) as picture:  # a palette makes the file a third of the size
                small = picture.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
                small.save(DOCS / "images" / path.name, optimize=True)


if __name__ == "__main__":
    main()
