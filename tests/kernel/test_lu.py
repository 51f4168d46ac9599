"""The kernel's sparse LU, against SuperLU and dense algebra."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import stock_nets as pn
from scipy import sparse
from scipy.sparse.linalg import splu

from pandapower_vfb import PAPER_MODEL, Axis
from pandapower_vfb._cases.case import first_case
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._continuation.rays import cast
from pandapower_vfb._continuation.scales import Scales
from pandapower_vfb._kernel.lu import CHECKED, METHOD, PIVOTED, Factors, Singular
from pandapower_vfb._kernel.ordering import FREE, pattern_of


def factors_of(dense, blocks=None, ranks=None):
    blocks = 2 * np.arange(len(dense)) if blocks is None else blocks
    rows, columns = np.array(np.nonzero(dense), order="C")
    pattern = pattern_of(blocks, rows, columns, np.full(blocks.max() // 2 + 1, FREE) if ranks is None else ranks)
    return Factors.of(pattern, np.bincount(pattern.places(rows, columns), dense[rows, columns], pattern.length))


def backward_error(matrix, solution, wanted):
    return np.abs(matrix @ solution - wanted).max() / (np.abs(matrix).max() * np.abs(solution).max())


@pytest.mark.parametrize("seed", range(30))
def test_seeded_matrices_are_solved_as_by_superlu(seed):
    random = np.random.default_rng(seed)
    size = random.integers(2, 60)
    dense = (np.eye(size) + (random.random((size, size)) < 3 / size)) * random.normal(size=(size, size))
    dense *= 10.0 ** random.integers(-2, 1, dense.shape)
    blocks = random.permutation(np.r_[2 * np.arange(size - size // 3), 1 + 2 * np.arange(size // 3)])
    factors = factors_of(dense, blocks, random.integers(0, 4, size - size // 3))
    rows, superlu = random.normal(size=(2, size)), splu(sparse.csc_matrix(dense))
    assert (factors.pattern.matrix(factors.entries).toarray() == dense).all()
    assert factors.determinant_sign() == np.linalg.slogdet(dense)[0]
    for matrix, transposed in ((dense, "N"), (dense.T, "T")):
        found, expected = factors.solve(rows, transposed == "T"), superlu.solve(rows.T, transposed).T
        assert backward_error(matrix, found.T, rows.T) < 1e-10
        assert np.abs(found - expected).max() <= 1e-10 * np.linalg.cond(dense) * np.abs(expected).max()


@pytest.mark.parametrize(("pivot", "method"), [(1e-6, CHECKED), (1e-40, PIVOTED), (0.0, PIVOTED)])
def test_a_poor_pivot_is_refined_and_a_worse_one_goes_to_superlu(pivot, method):
    dense = np.array([[pivot, 1.0, 2.0], [3.0, pivot, 1.0], [1.0, 5.0, pivot]])
    factors, wanted = factors_of(dense), np.array([1.0, 2.0, 4.0])
    assert factors.solve(wanted) == pytest.approx(np.linalg.solve(dense, wanted), rel=1e-10)
    assert (factors.status[METHOD], factors.determinant_sign()) == (method, 1)


@pytest.mark.parametrize("entry", [1.0, np.nan, np.inf])
def test_a_singular_or_undefined_matrix_is_refused(entry):
    with pytest.raises(Singular):
        factors_of(np.array([[1.0, 1.0], [1.0, entry]])).solve(np.ones(2))


def test_a_vector_of_another_length_is_refused():
    with pytest.raises(ValueError, match="3 entries, for 2 unknowns"):
        factors_of(np.eye(2)).solve(np.ones(3))


@pytest.mark.parametrize(("build", "buses"), [(pn.case118, (43, 94)), (pn.create_cigre_network_mv, (5, 14))])
def test_at_a_fold_it_is_as_exact_as_superlu(build, buses):
    options = parse_options(PAPER_MODEL | {"kind": "solvability"})
    start = first_case(Study.of(build(), {"x": Axis.bus(buses[0]), "y": Axis.bus(buses[1])}, options))[1]
    for angle in np.linspace(0, 6, 7):
        point = cast(start, np.array([np.cos(angle), np.sin(angle)]), Scales(start, 1e-3)).end
        entries, by_parameters = point.manifold.jacobian(point.state)
        matrix, wanted = point.factors.pattern.matrix(entries), by_parameters[0]
        factors = Factors.of(point.factors.pattern, entries)
        assert np.linalg.cond(matrix.toarray()) > 1e6
        for own, transposed in ((matrix, "N"), (matrix.T, "T")):
            found, expected = factors.solve(wanted, transposed == "T"), splu(matrix).solve(wanted, transposed)
            assert backward_error(own, found, wanted) < 1e-11
            assert found / np.linalg.norm(found) == pytest.approx(expected / np.linalg.norm(expected), abs=1e-7)
        assert factors.status[METHOD] != PIVOTED


def test_threads_share_factors():
    random = np.random.default_rng(0)
    matrices, vector = random.normal(size=(40, 6, 6)), np.arange(6.0)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda own: own.solve(vector), list(map(factors_of, matrices)) * 5))
    assert np.array(found) == pytest.approx(np.tile(np.linalg.solve(matrices, vector), (5, 1)))
