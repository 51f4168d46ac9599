"""Exact feasibility and solvability boundaries of pandapower networks."""

from pandapower_vfb import networks
from pandapower_vfb._api.axis import Axis
from pandapower_vfb._api.boundary import Boundary, from_json
from pandapower_vfb._api.tracing import trace, trace_axes
from pandapower_vfb._errors import InvalidArgument, InvalidFile, InvalidNetwork, NoFeasibleRegion, TraceFailed, VfbError
from pandapower_vfb._front.plots import plot_boundaries, plot_regions

__version__ = "0.1.0"
__all__ = [
    "Axis",
    "Boundary",
    "InvalidArgument",
    "InvalidFile",
    "InvalidNetwork",
    "NoFeasibleRegion",
    "TraceFailed",
    "VfbError",
    "from_json",
    "networks",
    "plot_boundaries",
    "plot_regions",
    "trace",
    "trace_axes",
]
