"""A comparison of speed means something only if the baselines trace the right curve."""

import baselines
import numpy as np
import paper
import pytest
import table_one

import pandapower_vfb as pp_vfb


@pytest.fixture(scope="module")
def net():
    return pp_vfb.networks.ieee(9)


@pytest.fixture(scope="module")
def problem(net):
    return baselines.Problem.of(net, (2, 5), direction=(1, 1))


@pytest.fixture(scope="module")
def reference(net):
    return paper.trace(net, "p_mw", 2, 5, kind="solvability", tolerance=1e-5).points[["x", "y"]].to_numpy()


@pytest.mark.parametrize(
    ("method", "setting"),
    [(baselines.hiskens_davy, 0.04), (baselines.fixed_spheres, 0.04), (baselines.adaptive_spheres, 5e-4)],
)
def test_each_method_goes_once_around_the_traced_curve(problem, reference, method, setting):
    places, factorizations = method(problem, setting)
    assert baselines.gap(places, reference) < 1e-3
    lengths = [np.hypot(*(ring - np.roll(ring, 1, axis=0)).T).sum() for ring in (places, reference)]
    assert lengths[0] == pytest.approx(lengths[1], rel=2e-3)
    assert factorizations >= len(places)


def test_the_gap_counts_a_missed_corner_from_either_side():
    box = np.array([[0.0, 0.0], [10.0, 0.0], [10.0, 1.0], [0.0, 1.0]])
    assert baselines.gap(box[:3], box) == pytest.approx(0.5**0.5)
    assert baselines.gap(box, box[:3]) == pytest.approx(0.5**0.5)


def test_a_baseline_gets_a_step_that_is_accurate_and_not_needlessly_short(problem, reference):
    step = table_one.coarsest(lambda radius: baselines.fixed_spheres(problem, radius), 0.05, reference)
    fine, coarse = (baselines.gap(baselines.fixed_spheres(problem, r).places, reference) for r in (step, 1.2 * step))
    assert fine <= table_one.ACCURACY < coarse
