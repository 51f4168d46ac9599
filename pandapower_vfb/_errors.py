"""The package's exceptions and its warning. Every layer may raise them."""

from __future__ import annotations

from typing import Any

from pandapower.auxiliary import ppException


class VfbWarning(UserWarning):
    """A name for warning filters. Nothing issues it: what would make a result unsafe is modelled, or is an error."""


class VfbError(ppException):
    """The root of every error that this package raises."""


class InvalidArgument(VfbError, ValueError):
    """An argument is wrong. The message names it."""


class InvalidNetwork(VfbError, ValueError):
    """The network's data is wrong, or holds an element that is not modelled. The message names table and row."""


class InvalidFile(VfbError, ValueError):
    """A file is damaged, of another kind, or from a newer release."""


class NoFeasibleRegion(VfbError):
    """No point of the plane keeps every limit.

    With outages, ``outages`` is the table of their fates. With profiles, ``broken_steps`` lists the time steps that
    break a limit by themselves.
    """

    def __init__(self, message: str, outages: Any = None, broken_steps: Any = None) -> None:
        super().__init__(message)
        self.outages, self.broken_steps = outages, broken_steps


class TraceFailed(VfbError):
    """A curve could not be completed.

    ``reason`` says why, ``place`` is the ``(x, y)`` where it stopped, and ``partial`` is a DataFrame of the
    vertices found until then. They do not enclose a region.
    """

    def __init__(self, message: str, reason: str = "", place: Any = None, partial: Any = None) -> None:
        super().__init__(message)
        self.reason, self.place, self.partial = reason, place, partial
