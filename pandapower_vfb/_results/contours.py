"""Results over three axes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from pandapower_vfb._results import views
from pandapower_vfb._results.boundary import Boundary
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import deserialize, require, serialize
from pandapower_vfb._results.units import Scale, scales_of
from pandapower_vfb._results.verification import Sample, spread

STRAIGHT_MESH = "The tolerance holds within each slice. Between slices the surface is straight, and was not checked."


class Contours(Result, Sequence[Boundary], stored_as="Contours"):
    """A `Boundary` for each of ``values``. Those of the third axis that have no region are in ``empty`` instead."""

    def __init__(self, boundaries: Sequence[Boundary], empty: Sequence[float] = ()) -> None:
        self._boundaries = tuple(boundaries)
        self.values = np.array([boundary._record.level for boundary in boundaries])
        self.empty = np.array(empty, float)
        self._context = boundaries[0]._record
        self.labels = tuple(coordinate.label for coordinate in self._context.coordinates)

    @overload
    def __getitem__(self, index: int) -> Boundary: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Boundary]: ...
    def __getitem__(self, index: int | slice) -> Boundary | Sequence[Boundary]:
        return self._boundaries[index]

    def __len__(self) -> int:
        return len(self._boundaries)

    @property
    def caveats(self) -> list[str]:
        """The caveats of all slices, each once."""
        return list(dict.fromkeys(caveat for boundary in self for caveat in boundary.caveats))

    def plot(self, ax: Any = None, view: str = "xy") -> Any:
        """Draw the projection ``"xy"``, ``"xz"`` or ``"yz"``, or ``"3d"``, and return the Matplotlib Axes."""
        return views.plot(self, ax, view=view)

    @property
    def _scales(self) -> list[Scale]:
        x, y = np.vstack([boundary._outline.xy for boundary in self]).T
        return scales_of([coordinate.unit for coordinate in self._context.coordinates], [x, y, self.values])

    def _summary(self) -> list[str]:
        scale = self._scales[2]
        low, high, *empty = (scale.number(value, 6) for value in (self.values.min(), self.values.max(), *self.empty))
        missing = f"; no region at {', '.join(empty)}" * bool(empty)
        return [f"{len(self)} contours of {scale.label(self.labels[2])} from {low} to {high}{missing}"]

    def _tables(self) -> dict[str, pd.DataFrame]:
        slices = [boundary._tables() for boundary in self]
        return {
            name: pd.concat([part[name] for part in slices], keys=self.values, names=["z", None]).droplevel(1)
            for name in slices[0]
        }

    def _samples(self, count: int) -> Iterable[Sample]:
        chosen = spread([boundary for boundary in self if not boundary.region.is_empty], count)
        for boundary in chosen:
            for sample in boundary._samples(count // len(chosen)):
                yield replace(sample, place={**sample.place, "z": boundary._record.level})

    def _serialize(self) -> dict[str, Any]:
        return {"boundaries": serialize(self._boundaries), "empty": serialize(self.empty)}

    @classmethod
    def _deserialize(cls, content: dict[str, Any]) -> Contours:
        boundaries = deserialize(list[Boundary], content["boundaries"], "boundaries")
        require(all(boundary._record.level is not None for boundary in boundaries), "levels")
        return cls(boundaries, deserialize(list[float], content["empty"], "empty"))


@dataclass(frozen=True, eq=False, repr=False)
class BoundarySurface(Result, stored_as="BoundarySurface"):
    """A closed mesh: ``vertices`` is (n, 3) in the axes' units, and ``faces`` is (m, 3) with normals outwards."""

    vertices: np.ndarray
    faces: np.ndarray
    contours: Contours

    @property
    def labels(self) -> tuple[str, ...]:
        return self.contours.labels

    @property
    def caveats(self) -> list[str]:
        """The caveats of all slices, and one on the mesh between them."""
        return [*self.contours.caveats, STRAIGHT_MESH]

    def plot(self, ax: Any = None, view: str = "3d") -> Any:
        """Draw the surface, or its projection ``"xy"``, ``"xz"`` or ``"yz"``, and return the Matplotlib Axes."""
        return views.plot(self, ax, view=view)

    @property
    def _context(self) -> Context:  # type: ignore[override]
        return self.contours._context

    def _summary(self) -> list[str]:
        spans = zip(self.labels, self.contours._scales, self.vertices.T, strict=True)
        return [f"Surface of {len(self.faces)} triangles through {len(self.contours)} slices"] + [
            f"  {scale.label(label)}: {scale.number(values.min(), 6)} to {scale.number(values.max(), 6)}"
            for label, scale, values in spans
        ]

    def _tables(self) -> dict[str, pd.DataFrame]:
        """The tables of its files. Those of the slices come first, since their points say what binds."""
        return {
            "points": self.contours._tables()["points"],
            "vertices": pd.DataFrame(self.vertices, columns=list("xyz")).rename_axis("vertex"),
            "faces": pd.DataFrame(self.faces, columns=["vertex_1", "vertex_2", "vertex_3"]),
        }

    def _samples(self, count: int) -> Iterable[Sample]:
        return self.contours._samples(count)

    def _check(self) -> None:
        vertices, faces = self.vertices, self.faces
        require(vertices.shape[1:] == faces.shape[1:] == (3,) and np.isfinite(vertices).all(), "mesh")
        require(faces.dtype.kind == "i" and ((faces >= 0) & (faces < len(vertices))).all(), "faces")
