"""What a reduced controller carries from step to step, and the same as named arrays."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firegoee._reduction.schedule import Checked
from firegoee._solving.lagged import LaggedFactors
from firegoee._subspace.basis import Basis
from firegoee._subspace.forms import Cubature
from firegoee._subspace.projection import Snapshots, Training

Arrays = dict[str, np.ndarray]


@dataclass
class Memory:
    """`tolerance` is that of the basis. Lists and `extremes` are by constraint."""

    snapshots: Snapshots
    tolerance: float
    working: list[np.ndarray]
    extremes: np.ndarray
    factors: LaggedFactors
    cubatures: dict[str, Cubature] = field(default_factory=dict)
    checked: Checked | None = None

    def arrays(self) -> Arrays:
        basis, correlation, training = self.snapshots
        groups: dict[str, dict[Any, np.ndarray]] = {
            "basis": basis._asdict(),
            "training": training._asdict(),
            "checked": self.checked._asdict() if self.checked else {},
            "working": dict(enumerate(self.working)),
            "linearisations": dict(enumerate(self.factors.points)),
            "elements": {name: each.elements for name, each in self.cubatures.items()},
            "weights": {name: each.weights for name, each in self.cubatures.items()},
        }
        arrays = {
            f"{g}/{name}": array for g, group in groups.items() for name, array in group.items()
        }
        tolerance = np.array(self.tolerance)
        return arrays | {
            "correlation": correlation,
            "tolerance": tolerance,
            "extremes": self.extremes,
        }

    @classmethod
    def of(cls, arrays: Arrays) -> "Memory":
        def group(name: str) -> Arrays:
            pairs = ((key.partition("/"), array) for key, array in arrays.items())
            return {member: array for (first, _, member), array in pairs if first == name}

        def listed(name: str) -> list[np.ndarray]:
            return [arrays[f"{name}/{number}"] for number in range(len(group(name)))]

        weights, checked = group("weights"), group("checked")
        return cls(
            Snapshots(
                Basis(**group("basis")), arrays["correlation"], Training(**group("training"))
            ),
            float(arrays["tolerance"]),
            listed("working"),
            arrays["extremes"],
            LaggedFactors(listed("linearisations")),
            {name: Cubature(each, weights[name]) for name, each in group("elements").items()},
            Checked(**checked) if checked else None,
        )
