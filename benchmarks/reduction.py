"""The reduced controller against the full one, on the parts of `parts.py`."""

import warnings
from typing import Any, ClassVar
from unittest.mock import patch

import numpy as np
from common import in_new_process, report
from parts import DRAWINGS, HOT_SPOT, TOLERANCE, Part, meshed

import firegoee as fg
from firegoee._reduction.check import Check

STEPS, SHIFT_AT, DRAUGHT_AT = 20, 8, 13
RTOLS = 1e-2, 1e-3  # the default; and one that rejects more plans


class Logged(Check):
    """It also shows the plans that a step has rejected, whose errors are the large ones."""

    checks: ClassVar[list["Logged"]] = []

    def __init__(self, secondary: Any, correction: Any, known: Any) -> None:
        super().__init__(secondary, correction, known)
        self.value = secondary.taped_goal.value
        Logged.checks += [self] * (correction.count == len(correction.reduced))

    @classmethod
    def rejected(cls) -> list[tuple[float, float]]:
        checks, cls.checks = cls.checks, []
        return [(each.value, each.error) for each in checks if each.excess > 1]


def loop(name: str, is_fine: int, is_reduced: int) -> dict[str, Any]:
    """A full loop also gives its states to reduced controllers, whose true errors it then knows."""
    part = Part(name, mesh := meshed(name, bool(is_fine)))
    settings = {"hold": 30, "refine": "none", "grid": fg.Grid(mesh, np.linspace(0, 600, 21))}
    controller = fg.Controller(part.model, 600, 30, reduced=bool(is_reduced), **settings)
    rtols = () if is_reduced else RTOLS
    others = [fg.Controller(part.model, 600, 30, reduced=True, rtol=r, **settings) for r in rtols]
    plant, rows, errors, applied = fg.Plant(part.plant, substeps=1), [], [], None
    for step in range(STEPS):
        part.shift.assign(15 * (step >= SHIFT_AT))
        part.draught.assign(step >= DRAUGHT_AT)
        feedback = controller.step(plant.time, state := plant.state)
        for rtol, other in zip(rtols, others, strict=True):
            with patch("firegoee._reduction.adaptive.Check", Logged):
                found = other.step(plant.time, state, previous=applied).result.estimate
            plans = [(found.value, found.reduction_error), *Logged.rejected()]
            for is_rejected, (value, error) in enumerate(plans):
                true = feedback.result.estimate.value - value
                errors.append((is_rejected > 0, *np.divide([error, true], rtol * value)))
        cost, applied, basis = plant.advance(feedback), feedback, feedback.result.reduction
        sizes = basis[:3] if basis else (0, 0, 0)
        rows.append((feedback.seconds, cost, plant.state.dat.data_ro.max(), *sizes))
    names = "seconds", "cost", "hottest", "modes", "elements", "enrichments"
    columns = dict(zip(names, np.transpose(rows).tolist(), strict=True))
    return columns | {"errors": errors, "vertices": mesh.num_vertices()}


def adaptive(is_reduced: int) -> dict[str, Any]:
    """The mould's controller with no setting but the hold."""
    part = Part("mould", meshed("mould", is_fine=False))
    controller = fg.Controller(part.model, 600, 30, hold=30, reduced=bool(is_reduced))
    with warnings.catch_warnings(action="ignore"):  # of the mesh, which misses the tolerance
        steps = fg.closed_loop(controller, fg.Plant(part.plant, substeps=2), 6).steps
    errors = [abs(each.time_error / each.value) for each in steps]
    return {
        "seconds": [each.seconds for each in steps],
        "errors": errors,
        "last": steps[-1].stopped,
    }


def compare(name: str) -> None:
    in_new_process("part", "loop", name, 0, 1)  # compiles the kernels
    full, small, large = (
        in_new_process("part", "loop", name, *kind) for kind in ((0, 0), (0, 1), (1, 1))
    )
    print(
        f"       {name}: {small['vertices']} vertices; up to {max(small['modes']):.0f} modes and "
        f"{max(small['elements']):.0f} elements; {sum(small['enrichments']):.0f} enrichments; "
        f"{small['modes'].count(0)} steps in full"
    )
    for what, summary, target in (("median step", np.median, 20), ("whole run", np.sum, 4)):
        a, b = summary(full["seconds"]), summary(small["seconds"])
        report(f"{name}, full / reduced, {what}", a / b, ">=", target, f"{a:.3g} s, {b:.3g} s")
    a, b = sum(full["cost"]), sum(small["cost"])
    report(f"{name}, closed-loop cost, % off", 100 * abs(b / a - 1), "<=", 1, f"{a:.6g}, {b:.6g}")
    if name == "hotplate":
        a, b = max(full["hottest"]), max(small["hottest"])
        report(f"{name}, over the limit", b - HOT_SPOT, "<=", TOLERANCE, f"{a:.3f}, {b:.3f} °C")
    is_rejected, estimated, true = np.transpose(full["errors"])
    counts = np.abs(true) > 0.1
    ratios = estimated / np.where(counts, true, np.nan)
    factors = np.where(ratios > 0, np.exp(np.abs(np.log(np.abs(ratios)))), np.inf)
    for kind, chosen in (("applied", is_rejected == 0), ("rejected", is_rejected == 1)):
        detail = (
            f"{(chosen & counts).sum()} of {chosen.sum()} exceed a tenth of the tolerance; the "
            f"largest error is {np.abs(true[chosen]).max(initial=0):.2g} tolerances"
        )
        worst = factors[chosen & counts].max(initial=1)
        report(f"{name}, factor in the estimate, {kind} plans", worst, "<=", 2, detail)
    a, b = np.median(small["seconds"]), np.median(large["seconds"])
    detail = (
        f"{b:.3g} s, {large['modes'].count(0)} steps in full, {sum(large['seconds']):.0f} s in all"
    )
    report(f"{name}, median step on {large['vertices']} vertices", b / a, "<=", 3, detail)
    report(f"{name}, peak GB there", large["peak"] / 1e3, "<=", 4, "with the plant and the mesher")


def reduction() -> None:
    for name in DRAWINGS:
        compare(name)
    for is_reduced, kind in enumerate(("full", "reduced")):
        run = in_new_process("part", "adaptive", is_reduced)
        detail = (
            f"median step {np.median(run['seconds']):.2g} s; time error up to "
            f"{max(run['errors']):.1%}; stopped at {run['last']}"
        )
        report(f"mould, default settings, {kind}, peak GB", run["peak"] / 1e3, "<=", 2, detail)
