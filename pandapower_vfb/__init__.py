"""Exact feasibility and solvability boundaries of pandapower networks."""

from pandapower_vfb import networks
from pandapower_vfb._api.axis import Axis
from pandapower_vfb._api.boundary import Boundary, from_json
from pandapower_vfb._api.tracing import trace, trace_axes
from pandapower_vfb._errors import InvalidArgument, InvalidFile, InvalidNetwork, NoFeasibleRegion, TraceFailed, VfbError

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
    "trace",
    "trace_axes",
]
