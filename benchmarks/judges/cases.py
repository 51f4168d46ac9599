"""What the sweep needs to know of a case. To debug one:

case = family("small_nets").draw(seed=0, number=17)
result = case.run()
case.judge(result)
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandapower as pp

import pandapower_vfb as pp_vfb
from judges.verdicts import Evidence


@dataclass(frozen=True)
class Case:
    """One call of the package, and its judge."""

    network: str
    net: pp.pandapowerNet
    function: str
    """The name of the entry point, which is called with the net, the `model` and the keyword `arguments`."""
    arguments: dict[str, Any]
    judge: Callable[[Any], Evidence]
    """Takes the result, or None for NoFeasibleRegion. Raises Wrong if that is false."""
    model: Mapping[str, Any] = field(default_factory=lambda: pp_vfb.PAPER_MODEL)
    mixes: tuple[str, ...] = ()
    """The options that a mixed case combines."""

    def run(self) -> Any:
        try:
            return getattr(pp_vfb, self.function)(self.net, **{**self.model, **self.arguments})
        except pp_vfb.NoFeasibleRegion:
            return None

    def __str__(self) -> str:
        shown = {
            key: "..." if key in ("profiles", "costs", "profile") else repr(one) for key, one in self.arguments.items()
        }
        return f"{self.function}({self.network}, {', '.join(map('='.join, shown.items()))})"
