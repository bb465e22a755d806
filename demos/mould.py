# %% [markdown]
# # A mould in 3D, on a reduced basis
#
# Four cartridges of 800 W heat a steel mould, whose cavity must follow a programme. The steel
# conducts less as it gets hot, and its faces radiate:
#
# $$c \dot x - \nabla \cdot (\kappa(x) \nabla x)
#   = \sum_i \frac{u_i}{V} \mathbb 1_{\text{cartridge } i}, \qquad
#   \kappa \partial_n x = -10 (x - 20) - 0.8 \sigma ((x + 273)^4 - 293^4).$$
#
# Its mesh comes from the drawing `mould.geo`, and is about as coarse as the cartridges allow. So
# the far horizon cannot be made cheap by a coarse mesh. A reduced basis does that instead.

# %%
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from firedrake import Constant, Function, assemble, ds, dx, grad, inner
from mpl_toolkits.mplot3d.art3d import Poly3DCollection
from ufl import Form
from ufl.core.expr import Expr

import firegoee as fg

CARTRIDGES, CAVITY, OUTSIDE, PLATEN = (11, 12, 13, 14), 21, 22, 23
mesh = fg.read_mesh(Path(__file__).with_name("mould.msh"))
programme = fg.Series([0, 450], [20, 160])
VOLUME, AREA = assemble(1 * dx(11, domain=mesh)), assemble(1 * ds(CAVITY, domain=mesh))


# %% [markdown]
# The mould stands on a platen, which draws heat. The cost is a mean over the cavity:
#
# $$a = \int \kappa \nabla x \cdot \nabla v + \int_\text{air} \text{loss}(x) \, v
#   + \int_\text{platen} g (x - 20) \, v - \sum_i \int_{\text{cartridge } i} \frac{u_i}{V} v,$$
#
# $$\ell = \frac1A \int_\text{cavity} (x - \text{programme}(t))^2 + 10^{-5} |u|^2.$$


# %%
def mould(contact: Constant) -> fg.Problem:
    def dynamics(t: Expr, x: Expr, u: Expr, v: Expr) -> Form:
        conduction = (30 - 0.025 * (x - 20)) * inner(grad(x), grad(v)) * dx
        to_air = 10 * (x - 20) + 0.8 * 5.67e-8 * ((x + 273) ** 4 - 293**4)
        losses = to_air * v * ds((CAVITY, OUTSIDE)) + contact * (x - 20) * v * ds(PLATEN)
        heating = sum(u[i] / VOLUME * v * dx(tag) for i, tag in enumerate(CARTRIDGES))
        return conduction + losses - heating

    def cost(t: Expr, x: Expr, u: Expr) -> Form:
        return ((x - programme(t)) ** 2 + 1e-5 * inner(u, u)) / AREA * ds(CAVITY)

    control = fg.Actuators(4, lower=0, upper=800)
    return fg.Problem(mesh, dynamics, cost, capacity=3.7e6, initial=20, control=control)


problem, horizon, tau = mould(Constant(80)), 600, 30
plant = fg.Plant(mould(Constant(120)), substeps=2)  # its platen draws more than the model's
defaults = {"hold": 30, "steps": 20, "reduced": True}


# %% [markdown]
# The picture shows the faces that belong to one cell only, which are the mould's surface.


# %%
def draw(state: Function, axes: plt.Axes) -> None:
    points = state.function_space().mesh().coordinates.dat.data_ro
    cells = state.function_space().cell_node_map().values
    faces = np.sort([np.delete(cells, i, axis=1) for i in range(4)]).reshape(-1, 3)
    faces, counts = np.unique(faces, axis=0, return_counts=True)
    corners, values = points[faces[counts == 1]], state.dat.data_ro[faces[counts == 1]].mean(axis=1)
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    light = np.abs(normals @ [0.2, -0.5, 0.8]) / np.linalg.norm(normals, axis=1)
    scale = plt.cm.ScalarMappable(cmap="plasma")
    colours = scale.to_rgba(values)[:, :3] * (0.55 + 0.45 * light[:, None])
    axes.add_collection(
        Poly3DCollection(corners, facecolors=colours, edgecolors=0.85 * colours, clip_on=False)
    )
    axes.set(xlim=(0, 0.2), ylim=(0, 0.14), zlim=(0, 0.07))
    axes.set_box_aspect((0.2, 0.14, 0.07), zoom=1.15)
    axes.view_init(30, -66)
    axes.set_axis_off()
    plt.colorbar(scale, ax=axes, shrink=0.6, label="°C", location="left", pad=0.12)


# %% [markdown]
# The controller takes the mesh as it is and adapts the time steps. Its first step builds the basis.

# %%
if __name__ == "__main__":
    controller = fg.Controller(problem, horizon, tau, hold=tau, refine="time", reduced=True)
    run = fg.closed_loop(controller, plant, 3 if "--quick" in sys.argv else 20)
    for step in run.steps:
        basis, share = step.reduction, step.reduction_error / step.value
        print(
            f"t = {step.start:3.0f}: {step.seconds:5.2f} s, {basis.modes} modes, "
            f"{basis.elements} cells and facets, error of the basis {share:+.3%}"
        )

    figure = plt.figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.add_gridspec(2, 2, width_ratios=(5, 4))
    draw(plant.state, figure.add_subplot(panels[:, 0], projection="3d"))
    powers, seconds = figure.add_subplot(panels[0, 1]), figure.add_subplot(panels[1, 1])
    edges = [0, *(step.end for step in run.steps)]
    for i, values in enumerate(np.transpose([step.control for step in run.steps])):
        powers.stairs(values, edges, baseline=None, label=str(i + 1), ls="-" if i < 2 else ":")
    powers.set(ylabel="Cartridges, W")
    powers.legend(ncols=4, frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1))
    seconds.stairs([step.seconds for step in run.steps], edges, fill=True)
    seconds.set(xlabel="t, s", ylabel="Controller, s")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/mould.png", dpi=130)
