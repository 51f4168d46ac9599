"""A scenario is a change of values on one converted model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

import numpy as np

from pandapower_vfb._adapter.changes import Change
from pandapower_vfb._adapter.limits import Limits
from pandapower_vfb._adapter.model import Model
from pandapower_vfb._grid.model import Grid

Kind = TypeVar("Kind")


@dataclass(frozen=True, eq=False)
class Variant:
    """All that a scenario may change. Nodes, branches and devices keep their places."""

    grid: Grid
    changes: tuple[tuple[Change, ...], ...]
    """What each axis moves."""
    limits: Limits
    running: np.ndarray
    """For each of the model's generators, whether it is in service."""
    failed: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The rows that an outage has taken out of service, by table."""


class Variation(Protocol):
    """One hashable departure from the net as given, such as an outage."""

    def apply(self, variant: Variant, model: Model) -> Variant: ...

    def labels(self) -> dict[str, Any]:
        """The variation's cells in a result's tables, by column."""


class Reconfiguring(ABC):
    """A variation that also changes the network on which all the others act."""

    @abstractmethod
    def around(self, variations: Sequence[Variation]) -> Sequence[Variation]:
        """What to apply in place of a scenario's variations, among which it is."""


class Scenario(tuple[Variation, ...]):
    """Variations that hold together, applied in order. The empty one is the net as given."""

    def apply(self, variant: Variant, model: Model) -> Variant:
        variations: Sequence[Variation] = self
        for own in (variation for variation in self if isinstance(variation, Reconfiguring)):
            variations = own.around(variations)
        for variation in variations:
            variant = variation.apply(variant, model)
        return variant

    def labels(self) -> dict[str, Any]:
        return {column: cell for variation in self for column, cell in variation.labels().items()}

    def find(self, kind: type[Kind]) -> Kind | None:
        return next((variation for variation in self if isinstance(variation, kind)), None)

    def __str__(self) -> str:
        return ", ".join(map(str, self))
