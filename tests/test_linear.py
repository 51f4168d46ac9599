import importlib.util
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import paper
import pytest
import stock_nets as pn
from scipy import sparse

import pandapower_vfb as pp_vfb
from pandapower_vfb._linalg import lu as linear
from pandapower_vfb._linalg.lu import SOLVER_VARIABLE, LinearSystem, Singular, Work


@pytest.fixture(params=["klu", "superlu"])
def solver(request, monkeypatch):
    if request.param == "klu" and linear.nbklu is None:
        pytest.skip("nbklu has no wheel for this machine")
    monkeypatch.setenv(SOLVER_VARIABLE, request.param)
    return request.param


def system_for(matrix):
    return LinearSystem(matrix.indptr, matrix.indices, Work())


def test_solves_and_determinants_agree_with_dense_ones(solver):
    random = np.random.default_rng(0)
    matrix = sparse.csc_array((random.random((12, 12)) < 0.3) + np.eye(12))
    system, rows = system_for(matrix), random.normal(size=(2, 12))
    for _ in range(20):
        values = random.normal(size=matrix.nnz) * 10.0 ** random.integers(-4, 1, matrix.nnz)
        dense = sparse.csc_array((values, matrix.indices, matrix.indptr)).toarray()
        factors = system.factor(values[system.source])
        assert (system.matrix(factors.values).toarray() == dense).all()
        assert system.transposed_product(factors.values, rows[0]) == pytest.approx(dense.T @ rows[0])
        assert factors.solve(rows) == pytest.approx(np.linalg.solve(dense, rows.T).T, rel=1e-4)
        assert factors.solve_transposed(rows[0]) == pytest.approx(np.linalg.solve(dense.T, rows[0]), rel=1e-4)
        assert factors.determinant_sign() == np.sign(np.linalg.det(dense))


def test_a_pivot_that_becomes_zero_is_replaced_and_a_singular_matrix_is_refused(solver):
    system, rows = system_for(sparse.csc_array(np.ones((2, 2)))), np.array([[1.0, 2.0]])

    def solution(*values):
        return system.factor(np.array(values, float)[system.source]).solve(rows).tolist()

    solution(2, 1, 1, 2)
    assert solution(0, 1, 1, 0) == [[2.0, 1.0]]
    with pytest.raises(Singular):
        solution(1, 1, 1, 1)
    assert solution(1, 0, 0, 1) == [[1.0, 2.0]]


def test_factors_stay_valid_while_others_are_made_in_any_thread(solver):
    random = np.random.default_rng(0)
    system, vector = system_for(sparse.csc_array(np.ones((6, 6)))), np.arange(6.0)
    matrices = random.normal(size=(40, 6, 6))
    factors = [system.factor(matrix.T.ravel()[system.source]) for matrix in matrices]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda own: own.solve(vector), factors * 5))
    assert np.array(found) == pytest.approx(np.tile(np.linalg.solve(matrices, vector), (5, 1)))


def test_both_solvers_find_the_same_limit_and_say_which_ran(solver):
    boundary = paper.trace(pp_vfb.networks.three_bus(), ("p_mw", "q_mvar"), 2, 3)
    assert boundary.stats.linear_solver == solver
    assert boundary.headroom(0, 1).y == pytest.approx(18, abs=0.15)


def test_an_unknown_solver_is_refused(monkeypatch):
    monkeypatch.setenv(SOLVER_VARIABLE, "umfpack")
    with pytest.raises(pp_vfb.VfbError, match=SOLVER_VARIABLE):
        paper.trace(pn.case9(), "p_mw", 4, 8)


def solver_after(first_lines):
    call = "v.trace(v.networks.ieee(9), 'p_mw', 5, 9)"
    script = f"{first_lines}\nimport pandapower_vfb as v\nprint({call}.stats.linear_solver)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert "nanobind" not in done.stderr
    return done.stdout.strip()


def test_it_runs_without_klu_and_numba():
    assert solver_after("import sys; sys.modules['nbklu'] = sys.modules['numba'] = None") == "superlu"


@pytest.mark.skipif(not (linear.nbklu and importlib.util.find_spec("lightsim2grid")), reason="needs both copies of KLU")
def test_the_klu_of_lightsim2grid_does_not_crash_ours():
    assert solver_after("import lightsim2grid") == "klu"
    assert solver_after("import lightsim2grid, nbklu") in ("klu", "superlu")


def test_factors_that_outlive_the_interpreter_leave_no_message():
    script = """
import ctypes, pandapower_vfb as v
ctypes.pythonapi.Py_IncRef(ctypes.py_object(v.trace(v.networks.three_bus(), "p_mw", 2, 3, tolerance=0.05)))
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""
