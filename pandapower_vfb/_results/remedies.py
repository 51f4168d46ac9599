"""Plans that make a plant fit, with their costs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain, groupby
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.measures import KINDS, Measure, rebuilt
from pandapower_vfb._adapter.net_info import counted
from pandapower_vfb._adapter.numbers import finite_number
from pandapower_vfb._adapter.plants import NAME
from pandapower_vfb._adapter.profiles import Profiles
from pandapower_vfb._errors import InvalidArgument
from pandapower_vfb._results import views
from pandapower_vfb._results.hosting import HostingCapacity
from pandapower_vfb._results.labels import Cause, element_in_words
from pandapower_vfb._results.record import Context
from pandapower_vfb._results.result import Result
from pandapower_vfb._results.serialization import require
from pandapower_vfb._results.series import BoundarySeries
from pandapower_vfb._results.summary import checks, title
from pandapower_vfb._results.tabular import ALREADY_BROKEN
from pandapower_vfb._results.units import Scale, scale_of
from pandapower_vfb._results.verification import Sample, spread

FITS = 1 - 1e-9  # of the size
MOST_NAMED = 6
NOT_PROVEN = "A plan that is not marked as proven is the cheapest that was found. A cheaper one may exist."
ONE_ROW = "A further circuit is a part of its line or transformer, so an outage takes out both."
_MEASURE_COLUMNS = {
    **{"plan": "int64", "measure": "object", "element": "object", "element_index": "Int64", "std_type": "object"},
    **{"length_km": "float64", "cost": "float64", "description": "object"},
}


@dataclass(frozen=True, eq=False)
class Remedy:
    """One plan, and what the ordinary studies have found on the net that it builds."""

    measures: tuple[Measure, ...]
    cost: float
    is_proven: bool
    capacity: HostingCapacity
    """The hosting capacity of the plant's bus after the plan, without curtailment."""
    series: BoundarySeries | None = None
    """With curtailment: the largest rating that each step allows."""
    lost_mwh: float = 0.0
    lost_share: float = 0.0

    @property
    def firm_mw(self) -> float:
        return float(self.capacity._values[0])

    @property
    def bus(self) -> int:
        return int(self.capacity._table.index[0])

    def _check(self) -> None:
        require(all(one.measure in KINDS and one.cost >= 0 for one in self.measures) and self.cost >= 0, "measures")
        is_curtailed = any(one.measure == "curtail" for one in self.measures)
        require(len(self.capacity._table) == 1 and is_curtailed == (self.series is not None), "plans")


@dataclass(frozen=True, eq=False, repr=False)
class Remedies(Result, stored_as="Remedies"):
    """Plans that make ``p_mw`` of a plant fit. If that is None, they are the steps of cost against capacity."""

    p_mw: float | None
    _before: HostingCapacity
    _plans: Sequence[Remedy]
    _too_little: Sequence[str]
    """The kinds of measure that are not enough alone."""
    _omissions: Sequence[str]
    _context: Context

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each plan, the cheapest first: ``cost``, ``p_mw`` after it, ``measures``, and the next limit.

        ``fits`` is False if no plan is enough; the one row is then the plan that gets farthest. ``proven`` says that
        every cheaper plan of its kind was checked. With curtailment, ``p_mw`` is the size asked, ``firm_p_mw`` is what
        fits at every step, and ``curtailed_mwh`` is the energy lost.
        """
        plans = self._plans
        columns: dict[str, Any] = {
            "cost": [plan.cost for plan in plans],
            "p_mw": list(map(self._reach, plans)),
            "measures": pd.Series(list(map(self._in_words, plans)), dtype=object),
            "fits": list(map(self._fits, plans)),
            "proven": [plan.is_proven for plan in plans],
        }
        if any(plan.series for plan in plans):
            columns |= {"firm_p_mw": [one.firm_mw for one in plans], "curtailed_mwh": [one.lost_mwh for one in plans]}
        limits = pd.concat([plan.capacity._table.drop(columns="p_mw") for plan in plans], ignore_index=True)
        return pd.concat([pd.DataFrame(columns), limits], axis=1).rename_axis("plan")

    @cached_property
    def measures(self) -> pd.DataFrame:
        """A row for each measure of each ``plan``, with its element, type, length, ``cost`` and ``description``."""
        rows = [
            (number, *(getattr(one, name) for name in list(_MEASURE_COLUMNS)[1:-2]), cost, self._describe([one], plan))
            for number, plan in enumerate(self._plans)
            for one in plan.measures
            for cost in [one.cost + (one.cost_per_mwh or 0.0) * plan.lost_mwh]
        ]
        return pd.DataFrame(rows, columns=list(_MEASURE_COLUMNS), dtype=object).astype(_MEASURE_COLUMNS)

    @cached_property
    def schedule(self) -> pd.DataFrame | None:
        """Time step by plan, the plant's output in MW in the plans that curtail it; None if there is no such plan."""
        own = {n: one.series._table["value"] * one.series._shares for n, one in enumerate(self._plans) if one.series}
        return pd.DataFrame(own).rename_axis(columns="plan") if own else None

    def capacity(self, plan: int = 0) -> HostingCapacity:
        """The plant's firm capacity after a plan, with that study's ``outages``, ``relaxed`` and other lists."""
        return self._plan(plan).capacity

    def net_at(
        self,
        net: Any,
        plan: int = 0,
        p_mw: float | None = None,
        *,
        outage: Any = None,
        time_step: Any = None,
        profiles: Any = None,
        queue_shares: Any = None,
    ) -> Any:
        """A copy of the net, rebuilt by a plan and with the plant, ready for ``runpp``.

        Args:
            net: The net that the result is of.
            plan: A label of the table's index.
            p_mw: The plant's rating. By default it is the size asked if that fits, and otherwise the plan's capacity.
                A plan that curtails cuts the output back to what the time step allows.
            outage: Such as ``("line", 3)``; by default the one that binds next. ``(None, None)`` is the intact grid.
            time_step: By default the one that binds next.
            profiles: The study's, if the result comes from a file that does not hold that step.
            queue_shares: With a ``queue``, the share of each entry's size to build. By default, what binds next.

        Example:
            >>> import pandapower.networks as pn
            >>> import pandas as pd
            >>> import pandapower_vfb as pp_vfb
            >>> net = pn.create_cigre_network_lv()
            >>> costs = pd.DataFrame([{"measure": "parallel", "element": "line", "cost_per_km": 60_000}])
            >>> rebuilt = pp_vfb.remedies(net, pp_vfb.Axis.plant(35), 0.24, costs=costs).net_at(net, 0)
            >>> int((rebuilt.line["parallel"] == 2).sum()), rebuilt.sgen["p_mw"].tolist()
            (2, [0.24])
        """
        own = self._plan(plan)
        size = min(self._reach(own), self.p_mw or np.inf) if p_mw is None else finite_number("p_mw", p_mw)
        if not np.isfinite(size):
            raise InvalidArgument(f"Nothing limits plan {plan}, so net_at needs p_mw.")
        net, case = self._rebuilt(own, net), {"outage": outage, "profiles": profiles, "queue_shares": queue_shares}
        if own.series is None:
            return own.capacity.net_at(net, own.bus, size, time_step=time_step, **case)
        step = own.capacity._cause_of(0).time_step if time_step is None else time_step
        if (row := Profiles(own.series._table.index, ()).position(step)) is None:
            raise InvalidArgument(f"time_step: the profiles have no step {step!r}")
        moved = own.series.net_at(net, step, min(size, own.series._values[row]), **case)
        if (plant := own.series._context.coordinates[0].plant) and plant.q_model is None:
            table = moved[plant.table_in(moved)]
            table.loc[table.index[table["name"] == NAME][-1], "sn_mva"] = size * plant.mva_per_mw
        return moved

    def plot(self, ax: Any = None, *, plan: int | None = None) -> Any:
        """Draw a plan's measures on the grid's map, by default the cheapest plan's. Returns Matplotlib's Axes.

        Without a size and a ``plan``, it draws the staircase.
        """
        return views.plot(self, ax, plan=self._shown(plan))

    def plotly(self, *, plan: int | None = None) -> Any:
        """A Plotly Figure like `plot`, with details on hover."""
        return views.plotly(self, plan=self._shown(plan))

    def _shown(self, plan: int | None) -> int | None:
        if plan is None:
            return None if self.p_mw is None else 0
        self._plan(plan)
        return int(plan)

    def _plan(self, plan: Any) -> Remedy:
        if isinstance(plan, bool) or not (isinstance(plan, Integral) and 0 <= int(plan) < len(self._plans)):
            raise InvalidArgument(
                f"plan must be a label of the table's index, from 0 to {len(self._plans) - 1}, not {plan!r}"
            )
        return self._plans[int(plan)]

    def _rebuilt(self, plan: Remedy, net: Any) -> Any:
        is_net, plant = isinstance(net, dict) and "bus" in net, self._context.coordinates[0].plant
        if not (is_net and plant and set(net["bus"].index) == set(self._context.buses)):
            raise InvalidArgument("net must be the pandapower net that was studied")
        return rebuilt(net, plant, plan.measures)[0]

    def _reach(self, plan: Remedy) -> float:
        return plan.firm_mw if plan.series is None or self.p_mw is None else self.p_mw

    def _fits(self, plan: Remedy) -> bool:
        return self._reach(plan) >= FITS * (self.p_mw or 0.0)

    @property
    def _scale(self) -> Scale:
        return scale_of("MW", [self.p_mw or 0.0, *map(self._reach, self._plans)])

    def _in_words(self, plan: Remedy) -> str:
        def kind(one: Measure) -> tuple[int, str, str]:
            return KINDS.index(one.measure), one.element or "", one.std_type or f"{one.vm_lower_pu}"

        groups = (list(group) for _, group in groupby(sorted(plan.measures, key=kind), kind))
        return "; ".join(self._describe(group, plan) for group in groups) or "no measure"

    def _describe(self, alike: Sequence[Measure], plan: Remedy) -> str:
        """One phrase for some measures of a plan that differ in their elements alone."""
        one, km = alike[0], sum(own.length_km or 0.0 for own in alike)
        length, labels = f"{km:.3g} km" * bool(km), ", ".join(str(own.element_index) for own in alike)
        where = f"{one.element}s {labels}" if len(alike) <= MOST_NAMED else counted(len(alike), str(one.element))
        where += f" ({length})" * bool(km)
        if len(alike) == 1:
            where = element_in_words(one.element, one.element_index, self._context.names, length)
        if one.measure == "replace":
            return f"replace {where} with {one.std_type}"
        if one.measure == "parallel":
            return f"add a parallel circuit to {where}"
        if one.measure == "regulate":
            return f"regulate {where} to {one.vm_lower_pu:g}-{one.vm_upper_pu:g} p.u."
        if one.measure == "move":
            return f"connect to {where} with {one.std_type}"
        if one.measure == "power_factor":
            if one.q_model is None:
                return f"run at a power factor of {one.power_factor:g}"
            points = " ".join(f"{x:g}:{y:g}" for x, y in zip(one.q_model.x, one.q_model.y, strict=True))
            return f"run with Q(V) {points}" if one.q_model.form == "q" else f"run with {repr(one.q_model)[:-5]}"
        assert plan.series is not None and self.p_mw is not None
        steps = counted(int((plan.series._values < FITS * self.p_mw).sum()), "time step")
        energy = f"{plan.lost_mwh:,.0f}" if plan.lost_mwh >= 100 else f"{plan.lost_mwh:.3g}"
        return f"curtail {energy} MWh ({100 * plan.lost_share:.2g}%) in {steps}"

    def _summary(self) -> list[str]:
        context, scale, before = self._context, self._scale, self._before
        name, today = context.coordinates[0].name, f"{scale.amount(before._values[0])}; {before._words(0)}"
        if self.p_mw is None:
            lines = [title("Cost of capacity", context), f"  {name}", "Steps (cost, capacity and measures):"]
            lines += [
                f"  {f'plan {number}':8}  {money(plan.cost)} for {scale.amount(plan.firm_mw)}: {self._in_words(plan)}"
                for number, plan in enumerate(self._plans)
            ]
            last = self._plans[-1].capacity
            is_end = last._cause_of(0).limit != "bounds"
            return [*lines, *[f"No plan was found that gets further: {last._words(0)}"] * is_end, *checks(context)]
        size, first = scale.amount(self.p_mw), self._plans[0]
        lines = [
            title("Connection offer", context).replace(" of ", " for ", 1),
            f"  {name}",
            f"  asked:      {size}",
            f"  fits today: {today}",
        ]
        if not self._fits(first):
            lines.append(
                f"No plan was found that is enough for {size}. The best gets to {scale.amount(first.firm_mw)}."
            )
        elif not first.measures:
            lines.append(f"{size} fits without any measure.")
        for number, plan in enumerate(self._plans if first.measures else ()):
            standing = "proven cheapest" if plan.is_proven else "cheapest found"
            standing = "gets farthest" if not self._fits(plan) else standing + " of its kind" * bool(number)
            lines += [
                f"Plan {number} ({standing}):",
                f"  cost:       {money(plan.cost)}",
                f"  measures:   {self._in_words(plan)}",
            ]
            key = "firm:" if plan.series else "capacity:"
            lines.append(f"  {key:11} {scale.amount(plan.firm_mw)}; {plan.capacity._words(0)}")
        if self._too_little and self._fits(first):
            lines.append(f"Not enough alone: {', '.join(self._too_little)}")
        return [*lines, *checks(context)]

    @property
    def caveats(self) -> list[str]:
        """What was not checked or not tried, in the net as given and after any plan; in sentences."""
        own = (plan.capacity.caveats for plan in self._plans)
        return list(dict.fromkeys(chain(self._own_caveats(), *own)))

    def _own_caveats(self) -> Iterable[str]:
        if self._before._table["note"].iloc[0] == ALREADY_BROKEN and self._plans[-1].firm_mw:
            yield (
                f"A limit is already broken without the plant: {self._before._words(0)}. The plans mend that too. "
                "With existing_violations='relax', it may stay as it is."
            )
        if any(self._fits(plan) and not plan.is_proven for plan in self._plans):
            yield NOT_PROVEN
        if self._context.outages is not None and (self.measures["measure"] == "parallel").any():
            yield ONE_ROW
        yield from self._omissions

    def _meanings(self) -> dict[str, str]:
        return {"plant": self._context.coordinates[0].label}

    def _tables(self) -> dict[str, pd.DataFrame]:
        tables = {"plans": self.table, "measures": self.measures}
        if self.schedule is None:
            return tables
        schedule = self.schedule.set_axis(self.schedule.index.to_flat_index().rename("time_step"))
        return tables | {"schedule": schedule.rename(columns=lambda plan: f"plan_{plan}_p_mw")}

    def _lists(self) -> dict[str, pd.DataFrame]:
        return self._plans[0].capacity._lists()

    def _page_tables(self) -> dict[str, pd.DataFrame]:
        """The tables of the report. The summary has the plans in full, unless they are the steps of a staircase."""
        own = {"plans": self.table.drop(columns=["measures", "fits"])} if self.p_mw is None else {}
        return own | {"measures": self.measures[["plan", "description", "cost"]].round(2)} | self._lists()

    def _samples(self, count: int) -> list[Sample]:
        """Points for `verify`: each plan at the size asked and at its capacity, and one that curtails at some steps."""
        by_plan = [list(self._samples_of(number, count)) for number in range(len(self._plans))]
        firsts = [sample for own in by_plan for sample in own[:2]]
        others = spread([sample for own in by_plan for sample in own[2:]], max(count - len(firsts), 0))
        return sorted(
            [*(firsts if self.p_mw else spread(firsts, count))[:count], *others], key=lambda one: one.place["plan"]
        )

    def _samples_of(self, number: int, count: int) -> Iterator[Sample]:
        plan = self._plans[number]

        def on_rebuilt(function: Any) -> Any:
            return lambda net: function(self._rebuilt(plan, net))

        def of_plan(sample: Sample, p_mw: float) -> Sample:
            nets = {name: on_rebuilt(own) for name in ("net_at", "net_at_base") if (own := getattr(sample, name))}
            return replace(sample, place={"plan": number, "p_mw": p_mw}, **nets)

        at_capacity = [of_plan(sample, plan.firm_mw) for sample in plan.capacity._samples(1)]
        if self.p_mw is not None and plan.series is None and self._fits(plan):
            asked = {
                "place": {"plan": number, "p_mw": self.p_mw},
                "net_at": partial(self.net_at, plan=number),
                "vm_pu": None,
            }
            yield replace(at_capacity[0], **asked) if at_capacity else Sample(cause=Cause("none"), **asked)  # type: ignore[arg-type]
        yield from at_capacity
        if plan.series is not None:
            yield from (of_plan(sample, sample.place["x"]) for sample in plan.series._samples(count))

    def _check(self) -> None:
        require(len(self._plans) > 0 and (self.p_mw is None or self.p_mw > 0), "plans")
        require(len(self._context.coordinates) == 1 and self._context.coordinates[0].plant is not None, "coordinates")


def money(cost: float) -> str:
    return f"{cost:,.0f}" if cost >= 1000 or cost == round(cost) else f"{cost:.4g}"
