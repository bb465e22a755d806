"""Redraw the manual's pictures, but for the paper's. Its argument is the demos' output folder."""

import contextlib
import sys
import tempfile
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

CHECKOUT = Path(__file__).resolve().parents[1]
sys.path.insert(0, str(CHECKOUT / "tests"))

OF_DEMOS = {
    "burgers": "burgers/plots/snapshots.png",
    "cahn_hilliard": "cahn_hilliard/plots/snapshots.png",
    "cooled_block": "cooled_block.png",
    "cooling_steel": "cooling_steel/plots/snapshots.png",
    "drum": "drum/plots/norms.png",
    "fast_charge": "fast_charge/plots/limits.png",
    "fitzhugh_nagumo": "fitzhugh_nagumo.png",
    "heated_part": "heated_part.png",
    "heater_design": "heater_design/design.png",
    "heavy_room": "heavy_room/plots/limits.png",
    "hyperthermia": "hyperthermia/plots/limits.png",
    "live_service": "live_service/service.png",
    "mould": "mould.png",
    "navier_stokes": "navier_stokes.png",
    "step_test": "step_test/fit.png",
    "tubular_reactor": "tubular_reactor/hot_spot.png",
}


def keep(source: Path, name: str) -> None:
    """With a palette, which makes the file a third of the size."""
    Image.open(source).convert("RGB").quantize(255).save(
        CHECKOUT / f"docs/images/{name}.png", optimize=True
    )


def span(axes: Axes, start: float, end: float, height: float, name: str) -> None:
    arrow = {"arrowstyle": "|-|,widthA=0.25,widthB=0.25", "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", (start, height), (end, height), arrowprops=arrow)
    axes.text(end + 0.08, height, name, va="center", family="monospace")


def times() -> Figure:
    """A sketch of two plans, with tau = 2 and a horizon of 8."""
    figure = Figure(figsize=(8, 5), layout="constrained")
    held, sampled = figure.subplots(2, sharex=True)
    for axes, changes, points in (
        (held, [0, 1, 2, 3, 5, 8], [0, 0.125, 0.25, 0.5, 1, 1.25, 1.5, 2, 3, 5, 6, 8]),
        (sampled, *[[0, 0.25, 0.5, 0.75, 1, 1.5, 2, 3, 5, 8]] * 2),
    ):
        values, applied = 0.3 + 0.7 * np.exp(-0.6 * np.array(changes[:-1])), changes.index(2)
        axes.stairs(values, changes, baseline=None, color="C0", label="plan")
        axes.stairs(values[:applied], changes[: applied + 1], fill=True, alpha=0.3, label="applied")
        axes.plot(points, np.zeros(len(points)), "|", color="C1", ms=12, mew=2, label="time points")
        span(axes, 0, 2, 1.4, "tau")
        axes.set(xlim=(-0.1, 9), ylim=(-0.1, 2.1), yticks=[], ylabel="control")
        axes.spines[["top", "right"]].set_visible(False)
    span(held, 0, 1, 1.17, "hold")
    span(held, 0, 5, 1.63, "control_horizon")
    span(held, 0, 8, 1.86, "horizon")
    span(sampled, 0, 0.25, 1.17, "sample_time")
    span(sampled, 0, 8, 1.63, "horizon")
    held.set_title(
        "With a hold: the control changes seldom, and the state's steps adapt", loc="left"
    )
    sampled.set_title("With a sample time: the control changes at every time point", loc="left")
    sampled.set_xticks([0, 2, 8], ["now", "next step", "end of the plan"])
    figure.legend(*held.get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


if __name__ == "__main__":
    import manual

    for name, path in OF_DEMOS.items():
        keep(Path(sys.argv[1], path), name)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        times().savefig("times.png", dpi=110)
        for page in ("tutorial", "fitting"):
            manual.run(CHECKOUT / f"docs/{page}.md")
        for path in Path().glob("*.png"):
            keep(path, path.stem)
