"""The domain, targets and experiment set-ups that the paper's problems share."""

from typing import Any

from firedrake import RectangleMesh, SpatialCoordinate, conditional, cos, exp, pi

HORIZON = 10.0


def coarse_mesh() -> Any:
    """The rectangle [0, 3] x [0, 1] in 12 triangles."""
    return RectangleMesh(3, 1, 3.0, 1.0, diagonal="crossed")


def bump(mesh: Any, centre_x: Any, centre_y: Any) -> Any:
    """A smooth bump of height 10 and radius 0.3."""
    X = SpatialCoordinate(mesh)
    squared = ((X[0] - centre_x) ** 2 + (X[1] - centre_y) ** 2) / 0.3**2
    return conditional(squared < 1, 10 * exp(1 - 1 / (1 - squared)), 0)


def static_target(mesh: Any) -> Any:
    return bump(mesh, 1.5, 0.5)


def moving_target(mesh: Any, t: Any) -> Any:
    return bump(mesh, 1.5 - cos(pi * t / 10), abs(cos(pi * t / 10)))


def growing_target(mesh: Any, t: Any) -> Any:
    return exp(t / 2) * bump(mesh, 1.5, 1.0)


def experiments(tau: float) -> dict[str, dict[str, int]]:
    """The paper's starting grid and plant for each way to refine, and its largest budget."""
    fixed_steps = {"times": 41, "plant_refinements": 5, "substeps": round(tau / 0.25)}
    return {
        "time": {
            "times": 3,
            "refinements": 3,
            "plant_refinements": 3,
            "substeps": 50,
            "max_times": 41,
        },
        "space": {**fixed_steps, "refinements": 1, "max_dofs": 12000},
        "both": {
            "times": 5,
            "refinements": 1,
            "plant_refinements": 5,
            "substeps": 50,
            "max_dofs": 16000,
        },
        "none": {**fixed_steps, "refinements": 3},
    }
