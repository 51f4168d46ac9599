"""`pandapower.networks`, but each net is built once, since that takes up to a second. Every call gives a copy."""

import functools

import pandapower.networks
from small_nets import built_once


@functools.cache
def __getattr__(name):
    if name.startswith("_"):
        raise AttributeError(name)
    return built_once(getattr(pandapower.networks, name))
