"""The options that an error offers when the net, as it stands, has no answer."""

from __future__ import annotations

from collections.abc import Iterable

from pandapower_vfb._cases.study import Study
from pandapower_vfb._errors import NoFeasibleRegion
from pandapower_vfb._results.labels import Cause
from pandapower_vfb._results.record import Context

RELAX = "existing_violations='relax' to let what is already broken stay as it is"
_WAYS_ROUND = {
    "max_loading_percent": "max_loading_percent=None to leave loading out",
    "max_unbalance_percent": "max_unbalance_percent=None to leave unbalance out",
    "min_vm_pu": "a lower min_vm_pu",
    "max_vm_pu": "a higher max_vm_pu",
}


def on_broken(study: Study, limits: Iterable[str], can_relax: bool = True) -> str:
    """A sentence of advice for a base case that breaks limits of these names."""
    offers = [RELAX] * (can_relax and study.options.existing_violations != "relax")
    offers += [_WAYS_ROUND.get(name, f"another {name}") for name in dict.fromkeys(limits)]
    return f"Pass {', or '.join(offers)}."


def on_no_solution(study: Study) -> str:
    """Sentences for a base case without a solution, which name what a plain ``runpp`` leaves out."""
    model, parts = study.model, {}
    if model.grid.can_yield.any():
        parts["generators' Q limits"] = "enforce_q_lims=False"
    if model.controls.are_acting and model.controls.readouts:
        parts["acting controllers"] = "controllers='off'"
    if model.wiring is not None:
        parts["three phases"] = "mode='pf'"
    if not parts:
        return "Check the net with pandapower's diagnostic."
    included, options = " and ".join(parts), " or ".join(parts.values())
    return f"Unlike a plain runpp, this model has {included}. To solve it without, pass {options}."


def nothing_fits(study: Study, context: Context, cause: Cause, limit_value: float) -> NoFeasibleRegion:
    """The error for a result that would be zero throughout, since a limit is broken with nothing added."""
    advice = on_no_solution(study) if cause.limit == "collapse" else on_broken(study, [cause.limit])
    if cause.outage is not None and cause.limit == "collapse":
        advice = "Leave that outage out of nminus1_cases, or relieve the grid."
    problem = "the power flow has no solution" if cause.limit == "collapse" else "a limit is already broken"
    return NoFeasibleRegion(
        f"Nothing fits, since {problem}: {context.describe(cause, limit_value)}. {advice} "
        "For a table of zeros, pass existing_violations='enforce'.",
        context.outages,
        context.broken_steps,
    )
