"""Draws the figures of method.md. Run it from the project's folder."""

import matplotlib.pyplot as plt
import numpy as np
import pandapower.networks as pn
import shapely

import pandapower_vfb as pp_vfb
from pandapower_vfb._security.routes import with_fewer_corners
from pandapower_vfb._security.tours import Tour

BLUE, RED, GREY = "#1f6fb2", "#c23b22", "#777777"
DEMAND = "Net demand at bus {} [MW]"


def save(figure, name):
    figure.savefig(f"docs/method-{name}.png", dpi=80)


def regions(net, feasible):
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
    curve = pp_vfb.pv_curve(net, pp_vfb.Axis.bus(4), **pp_vfb.PAPER_MODEL)
    demand, voltage = curve.points["x"].to_numpy(), curve.vm_pu[4].to_numpy()
    nose = demand.argmax()
    left.plot(demand[: nose + 1], voltage[: nose + 1], color=BLUE, label="operating solutions")
    left.plot(demand[nose:], voltage[nose:], "--", color=BLUE, label="low-voltage solutions")
    left.plot(demand[nose], voltage[nose], "o", color=RED, label="the nose")
    left.axhline(0.9, color=GREY, ls=":", label="min_vm_pu")
    left.set(xlabel=DEMAND.format(4), ylabel="Voltage at bus 4 [p.u.]")
    solvable = pp_vfb.trace(net, "p_mw", 4, 8, kind="solvability", **pp_vfb.PAPER_MODEL)
    for boundary, color, label in ((solvable, RED, "solvability"), (feasible, BLUE, "feasibility")):
        right.plot(*boundary.region.exterior.xy, ".-", color=color, label=label)
    right.plot(*feasible.base, "*", color="black", label="base case")
    right.set(xlabel=DEMAND.format(4), ylabel=DEMAND.format(8))
    left.legend(loc="center left")
    right.legend(loc="lower left")
    save(figure, "regions")


def step():
    """A sketch on the curve y = cos x."""
    figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    x, radius = np.linspace(-1.7, 1.7, 400), 1.0
    curve, (before, here) = x + 1j * np.cos(x), (at + 1j * np.cos(at) for at in (-1.3, -0.4))
    there = curve[x > here.real][np.abs(np.abs(curve[x > here.real] - here) - radius).argmin()]
    guess = here + (there - here) * np.exp(0.25j)
    ax.plot(x, curve.imag, color=BLUE, label="F = 0 and c = 0")
    ax.add_patch(plt.Circle((here.real, here.imag), radius, fill=False, color=GREY, ls=":", label="the sphere"))
    for start, end in ((here, guess), (guess, there)):
        ax.annotate("", (end.real, end.imag), (start.real, start.imag), arrowprops={"arrowstyle": "->", "color": RED})
    for point, name in ((before, "$z_{k-1}$"), (here, "$z_k$"), (there, "$z_{k+1}$")):
        ax.plot(point.real, point.imag, "o", color=BLUE)
        ax.annotate(name, (point.real, point.imag), (-14, -16), textcoords="offset points")
    ax.text(-0.15, 1.12, "predict", color=RED)
    ax.text(0.66, 0.97, "correct", color=RED)
    ax.set(aspect="equal", xlim=(-1.7, 1.7), ylim=(-0.15, 1.35))
    ax.axis("off")
    ax.legend(loc="upper left", bbox_to_anchor=(0.8, 1.0), frameon=False)
    save(figure, "step")


def tour(feasible):
    figure, ax = plt.subplots(figsize=(6, 4.2), layout="constrained")
    hull = shapely.orient_polygons(feasible.region.convex_hull)
    corners = with_fewer_corners(np.array(hull.exterior.coords[:-1]), 0.08 * hull.area, 4)
    ax.fill(*feasible.region.exterior.xy, color=BLUE, alpha=0.25, lw=0, label="the region so far")
    ax.plot(*Tour.over(shapely.Polygon(corners), np.array(feasible.base)).places.T, "o-", color=RED, label="the tour")
    ax.set(xlabel=DEMAND.format(4), ylabel=DEMAND.format(8))
    ax.legend()
    save(figure, "tour")


if __name__ == "__main__":
    case9 = pn.case9()
    region = pp_vfb.trace(case9, "p_mw", 4, 8, **pp_vfb.PAPER_MODEL)
    regions(case9, region)
    step()
    tour(region)
