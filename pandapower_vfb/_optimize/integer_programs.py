"""Small mixed-integer programs, by HiGHS."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from pandapower_vfb._errors import TraceFailed

MOST_NODES = 1_000  # and no limit on time, so that every machine finds the same
_SETTINGS: dict[str, bool | float] = {
    "output_flag": False,
    "mip_abs_gap": 0.0,
    # On knapsacks this small, the rest takes longer than the nodes that it saves. Older releases lack some switches.
    "mip_pscost_minreliable": 0,
    **dict.fromkeys(("mip_allow_restart", "mip_allow_cut_separation_at_nodes", "mip_detect_symmetry"), False),
    **{f"mip_heuristic_run_{name}": False for name in ("feasibility_jump", "rens", "rins", "root_reduced_cost")},
}
_ROW_WISE, _MINIMIZE = 2, 1


def cheapest_choice(
    costs: np.ndarray,
    binaries: int,
    matrix: sparse.csr_array,
    low: np.ndarray,
    high: np.ndarray,
    below: float,
    gap: float,
) -> np.ndarray | None:
    """The x between 0 and 1 with low <= matrix @ x <= high and the least cost, whose first entries are whole.

    None if no such x was found that costs less than ``below``. The cost may exceed the least by the share ``gap``.
    """
    import highspy

    highs, scale = highspy.Highs(), costs.max() or 1.0
    for name, value in _SETTINGS.items():
        highs.setOptionValue(name, value)
    highs.setOptionValue("mip_rel_gap", gap)
    highs.setOptionValue("objective_bound", below / scale)
    highs.setOptionValue("mip_max_nodes", MOST_NODES if np.isfinite(below) else 3 * MOST_NODES)
    sizes, box = (len(costs), len(low), matrix.nnz), (np.zeros(len(costs)), np.ones(len(costs)))
    entries = matrix.indptr[:-1].astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    are_whole = (np.arange(len(costs)) < binaries).astype(np.int32)
    status = highs.passModel(*sizes, _ROW_WISE, _MINIMIZE, 0.0, costs / scale, *box, low, high, *entries, are_whole)
    if not np.isfinite(matrix.data).all() or highspy.HighsStatus.kError in (status, highs.run()):
        reason = "a coefficient is out of its range"
        raise TraceFailed(f"HiGHS could not solve a mixed-integer program: {reason}", reason)
    if highs.getInfo().primal_solution_status != highspy.SolutionStatus.kSolutionStatusFeasible:
        return None
    x = np.array(highs.getSolution().col_value)
    x[:binaries] = x[:binaries].round()
    return x if costs @ x < below else None
