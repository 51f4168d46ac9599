"""The name by which a flexibility area's request reads outages."""

from pandapower_vfb._adapter.nminus1_cases import outages_of as read_outages

__all__ = ["read_outages"]
