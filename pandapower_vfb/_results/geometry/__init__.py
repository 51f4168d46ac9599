"""Geometry of regions in a plane. Nothing here knows about power systems."""
