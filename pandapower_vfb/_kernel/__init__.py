"""Compiled loops on plain arrays: equations, sparse LU, Newton's iteration, mode switches and margins."""

# The first call compiles every exported function, so all must be known by then.
from pandapower_vfb._kernel import batch, ordering  # noqa: F401
