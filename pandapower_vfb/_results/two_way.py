"""The hosting capacities for generation and for demand, as one result."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.sketch import Sketch
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.map_files import MapFiles
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.verification import Sample

HEADINGS = {"generation": "New generation", "load": "New demand"}


@dataclass(frozen=True, eq=False, repr=False)
class TwoWayCapacity(MapFiles, stored_as="TwoWayCapacity"):
    """What ``hosting_capacity(sign="both")`` gives: a `HostingCapacity` as ``generation``, and one as ``load``.

    Its plots and files show both side by side. `plot` takes and returns a pair of Axes.
    """

    generation: HostingCapacity
    load: HostingCapacity

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each bus, with the columns of both tables, such as ``generation_p_mw`` and ``load_limit``."""
        return pd.concat([part.table.add_prefix(f"{sign}_") for sign, part in self._by_sign.items()], axis=1)

    @cached_property
    def by_limit(self) -> pd.DataFrame | None:
        """With ``by_limit=True``, the capacities by kind of limit for both signs, such as ``generation_max_vm_pu``."""
        parts = [
            own.add_prefix(f"{sign}_") for sign, part in self._by_sign.items() if (own := part.by_limit) is not None
        ]
        return pd.concat(parts, axis=1) if parts else None

    @property
    def caveats(self) -> list[str]:
        """The caveats of both capacities. One that holds for only generation or only demand says so."""
        shared = [caveat for caveat in self.generation.caveats if caveat in self.load.caveats]
        own = ((sign, caveat) for sign, part in self._by_sign.items() for caveat in part.caveats)
        return shared + [f"{HEADINGS[sign]}: {caveat}" for sign, caveat in own if caveat not in shared]

    def net_at(self, net: Any, bus: int, p_mw: float | None = None, *, sign: str, **case: Any) -> Any:
        """`HostingCapacity.net_at` of the capacity with this ``sign``, ``"generation"`` or ``"load"``."""
        if not (isinstance(sign, str) and sign in HEADINGS):
            raise InvalidArgument(f"sign must be 'generation' or 'load', not {sign!r}")
        return self._by_sign[sign].net_at(net, bus, p_mw, **case)

    @property
    def _by_sign(self) -> dict[str, HostingCapacity]:
        return {"generation": self.generation, "load": self.load}

    @cached_property
    def _context(self) -> Context:  # type: ignore[override]
        return replace(self.generation._context, names=self.generation._context.names | self.load._context.names)

    @property
    def _sketch(self) -> Sketch:  # type: ignore[override]
        return self.generation._sketch

    def _causes(self) -> Iterable[tuple[int, Cause]]:
        return [*self.generation._causes(), *self.load._causes()]

    def _summary(self) -> list[str]:
        lines, shared = [title("Hosting capacity", self._context)], checks(self._context)
        shared = [line for line in shared if line in checks(self.load._context)]
        for sign, part in self._by_sign.items():
            lines += [f"{HEADINGS[sign]}:", *(line for line in part._summary()[1:] if line not in shared)]
        return lines + shared

    def _tables(self) -> dict[str, pd.DataFrame]:
        others = [(sign, *one) for sign, part in self._by_sign.items() for one in list(part._tables().items())[1:]]
        return {"capacity": self.table} | {f"{sign}_{name}": table for sign, name, table in others}

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        tables = super()._page_tables()
        own = {f"{sign}_by_limit": part._page_tables().get("by_limit") for sign, part in self._by_sign.items()}
        return tables | {name: table for name, table in own.items() if table is not None}

    def _lists(self) -> dict[str, pd.DataFrame]:
        """The lists of both capacities. One that is the same for both is there once."""
        first, second = self.generation._lists(), self.load._lists()
        lists = {name: table for name, table in first.items() if table.equals(second.get(name))}
        own = ((sign, *one) for sign, listed in zip(HEADINGS, (first, second), strict=True) for one in listed.items())
        return lists | {f"{sign}_{name}": table for sign, name, table in own if name not in lists}

    def _main_table(self) -> pd.DataFrame:
        tables = {sign: part._main_table().set_index(["bus", "bus_name"]) for sign, part in self._by_sign.items()}
        own = [table.reset_index(drop=True).add_prefix(f"{sign}_") for sign, table in tables.items()]
        return pd.concat([tables["load"].index.to_frame(index=False), *own], axis=1)

    def _page_parts(self) -> dict[str, Result]:
        return {HEADINGS[sign]: part for sign, part in self._by_sign.items()}

    def _samples(self, count: int) -> Iterator[Sample]:
        for (sign, part), share in zip(self._by_sign.items(), (count - count // 2, count // 2), strict=True):
            yield from (replace(one, place={"sign": sign, **one.place}) for one in part._samples(share))

    def _check(self) -> None:
        plants = {sign: part._context.coordinates[0].plant for sign, part in self._by_sign.items()}
        require(all(plant is not None and plant.sign == sign for sign, plant in plants.items()), "signs")
        require(self.generation._table.index.equals(self.load._table.index), "buses")
