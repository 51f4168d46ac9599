"""Exact feasibility and solvability boundaries of pandapower networks."""

from pandapower_vfb import networks
from pandapower_vfb._api.axis import Axis
from pandapower_vfb._api.boundary import Boundary, from_json
from pandapower_vfb._api.contours import BoundarySurface, Contours, trace_contours, trace_surface
from pandapower_vfb._api.curves import BoundaryPoint, NoseCurve, boundary_point, pv_curve, qv_curve
from pandapower_vfb._api.extended import ExtendedSystem, extended_system
from pandapower_vfb._api.outline import BoundaryHit
from pandapower_vfb._api.tracing import trace, trace_axes
from pandapower_vfb._errors import InvalidArgument, InvalidFile, InvalidNetwork, NoFeasibleRegion, TraceFailed, VfbError
from pandapower_vfb._front.plots import plot_boundaries, plot_regions

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "Boundary",
    "BoundaryHit",
    "BoundaryPoint",
    "BoundarySurface",
    "Contours",
    "ExtendedSystem",
    "InvalidArgument",
    "InvalidFile",
    "InvalidNetwork",
    "NoFeasibleRegion",
    "NoseCurve",
    "TraceFailed",
    "VfbError",
    "boundary_point",
    "extended_system",
    "from_json",
    "networks",
    "plot_boundaries",
    "plot_regions",
    "pv_curve",
    "qv_curve",
    "trace",
    "trace_axes",
    "trace_contours",
    "trace_surface",
]
