"""The entry points on the paper's model, for tests whose expected values are of that model. Options override it."""

from functools import partial

import pandapower_vfb as pp_vfb

trace = partial(pp_vfb.trace, **pp_vfb.PAPER_MODEL)
trace_axes = partial(pp_vfb.trace_axes, **pp_vfb.PAPER_MODEL)
trace_contours = partial(pp_vfb.trace_contours, **pp_vfb.PAPER_MODEL)
trace_surface = partial(pp_vfb.trace_surface, **pp_vfb.PAPER_MODEL)
boundary_point = partial(pp_vfb.boundary_point, **pp_vfb.PAPER_MODEL)
pv_curve = partial(pp_vfb.pv_curve, **pp_vfb.PAPER_MODEL)
qv_curve = partial(pp_vfb.qv_curve, **pp_vfb.PAPER_MODEL)
