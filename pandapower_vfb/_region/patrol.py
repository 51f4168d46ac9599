"""The former name of `clearing`."""

from pandapower_vfb._region.clearing import SERVES_DOWN_TO, Route, linear_reach

__all__ = ["SERVES_DOWN_TO", "Route", "linear_reach"]
