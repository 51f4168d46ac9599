"""Results over three axes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from pandapower_vfb._results import views
from pandapower_vfb._results.boundary import Boundary


class Contours(Sequence[Boundary]):
    """A `Boundary` for each of ``values``. Those of the third axis that have no region are in ``empty`` instead."""

    def __init__(self, boundaries: Sequence[Boundary], empty: Sequence[float] = ()) -> None:
        self._boundaries = tuple(boundaries)
        self.values = np.array([boundary._record.level for boundary in boundaries])
        self.empty = np.array(empty, float)
        self.labels = tuple(coordinate.label for coordinate in boundaries[0]._record.coordinates)

    @overload
    def __getitem__(self, index: int) -> Boundary: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Boundary]: ...
    def __getitem__(self, index: int | slice) -> Boundary | Sequence[Boundary]:
        return self._boundaries[index]

    def __len__(self) -> int:
        return len(self._boundaries)

    def __repr__(self) -> str:
        empty = f"; no region at {', '.join(f'{value:g}' for value in self.empty)}" if len(self.empty) else ""
        return f"{len(self)} contours of {self.labels[2]} from {self.values.min():g} to {self.values.max():g}{empty}"

    def plot(self, ax: Any = None, view: str = "xy") -> Any:
        """Draw the projection ``"xy"``, ``"xz"`` or ``"yz"``, or ``"3d"``, and return the Matplotlib Axes."""
        return views.draw_with_matplotlib(self, ax, view=view)

    def plotly(self) -> Any:
        """A Plotly Figure of the curves."""
        return views.draw_with_plotly(self)


@dataclass(frozen=True, eq=False, repr=False)
class BoundarySurface:
    """A closed mesh: ``vertices`` is (n, 3) in the axes' units, and ``faces`` is (m, 3) with normals outwards."""

    vertices: np.ndarray
    faces: np.ndarray
    contours: Contours

    @property
    def labels(self) -> tuple[str, ...]:
        return self.contours.labels

    def __repr__(self) -> str:
        spans = zip(self.labels, self.vertices.min(axis=0), self.vertices.max(axis=0), strict=True)
        lines = [f"  {label}: {low:.6g} to {high:.6g}" for label, low, high in spans]
        return "\n".join([f"Surface of {len(self.faces)} triangles through {len(self.contours)} slices", *lines])

    def plot(self, ax: Any = None, view: str = "3d") -> Any:
        """Draw the surface, or its projection ``"xy"``, ``"xz"`` or ``"yz"``, and return the Matplotlib Axes."""
        return views.draw_with_matplotlib(self, ax, view=view)

    def plotly(self) -> Any:
        """A Plotly Figure of the surface."""
        return views.draw_with_plotly(self)
