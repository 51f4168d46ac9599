"""Exact feasibility and solvability boundaries of pandapower networks."""

from pandapower_vfb import _interrupts, networks  # noqa: F401 - _interrupts must come first
from pandapower_vfb._adapter.axis import Axis
from pandapower_vfb._adapter.interfaces import Interface
from pandapower_vfb._adapter.nminus1_cases import Outage
from pandapower_vfb._cases.defaults import PAPER_MODEL
from pandapower_vfb._errors import (
    InvalidArgument,
    InvalidFile,
    InvalidNetwork,
    NoFeasibleRegion,
    TraceFailed,
    VfbError,
    VfbWarning,
)
from pandapower_vfb._io.networks import read_net
from pandapower_vfb._io.outage_lists import read_outages
from pandapower_vfb._plot.boundaries import plot_boundaries, plot_regions
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.contours import BoundarySurface, Contours
from pandapower_vfb._results.curves import BoundaryPoint, NoseCurve
from pandapower_vfb._results.envelopes import Envelopes
from pandapower_vfb._results.flexibility import FlexibilityArea
from pandapower_vfb._results.flexibility_series import FlexibilitySeries
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.outline import BoundaryHit
from pandapower_vfb._results.remedies import Remedies
from pandapower_vfb._results.result import from_json
from pandapower_vfb._results.series import BoundarySeries
from pandapower_vfb._results.stochastic import StochasticHosting
from pandapower_vfb._results.two_way import TwoWayCapacity
from pandapower_vfb._studies.contours import trace_contours, trace_surface
from pandapower_vfb._studies.curves import boundary_point, pv_curve, qv_curve
from pandapower_vfb._studies.envelopes import envelopes
from pandapower_vfb._studies.extended import ExtendedSystem, extended_system
from pandapower_vfb._studies.flexibility import flexibility_area
from pandapower_vfb._studies.flexibility_series import flexibility_series
from pandapower_vfb._studies.hosting import hosting_capacity
from pandapower_vfb._studies.remedies.remedies import remedies
from pandapower_vfb._studies.series import boundary_series
from pandapower_vfb._studies.stochastic import stochastic_hosting
from pandapower_vfb._studies.tracing import trace, trace_axes

__version__ = "0.2.0"
__all__ = [
    "PAPER_MODEL",
    "Axis",
    "Boundary",
    "BoundaryHit",
    "BoundaryPoint",
    "BoundarySeries",
    "BoundarySurface",
    "Contours",
    "Envelopes",
    "ExtendedSystem",
    "FlexibilityArea",
    "FlexibilitySeries",
    "HostingCapacity",
    "Interface",
    "InvalidArgument",
    "InvalidFile",
    "InvalidNetwork",
    "NoFeasibleRegion",
    "NoseCurve",
    "Outage",
    "Remedies",
    "StochasticHosting",
    "TraceFailed",
    "TwoWayCapacity",
    "VfbError",
    "VfbWarning",
    "boundary_point",
    "boundary_series",
    "envelopes",
    "extended_system",
    "flexibility_area",
    "flexibility_series",
    "from_json",
    "hosting_capacity",
    "networks",
    "plot_boundaries",
    "plot_regions",
    "pv_curve",
    "qv_curve",
    "read_net",
    "read_outages",
    "remedies",
    "stochastic_hosting",
    "trace",
    "trace_axes",
    "trace_contours",
    "trace_surface",
]
