"""The proven bound clears only steps that keep every limit."""

from itertools import product

import numpy as np
import pytest
from security.test_profiles import plants, profiles_of, ring

from pandapower_vfb import Axis
from pandapower_vfb._cases.options import parse_options
from pandapower_vfb._cases.study import Study
from pandapower_vfb._security.enclosures import AxesEnclosure
from pandapower_vfb._security.step_flows import StepFlows

STEPS = np.arange(200)


def block_of(axes, profiles, **options):
    study = Study.of(ring(), dict(zip("xy", axes, strict=True)), parse_options({"profiles": profiles, **options}))
    (block,) = StepFlows(study, study.first, STEPS).blocks(STEPS)
    return block


@pytest.mark.parametrize("options", [{}, {"min_vm_pu": 0.98, "max_vm_pu": 1.03}, {"max_vm_change_pu": 0.02}])
@pytest.mark.parametrize("are_plants", [True, False])
def test_a_cleared_step_keeps_every_limit_on_a_lattice(are_plants, options):
    profiles = profiles_of(len(STEPS), seed=3)
    block = block_of(
        plants(profiles) if are_plants else (Axis.group("load"), Axis.bus(13, "q_mvar")), profiles, **options
    )
    enclosure, cleared, broken = AxesEnclosure(block.flows, len(STEPS)), 0, 0
    for size in (1, 2, 4, 8, 16):
        places = size * np.array(list(product((-1, -0.5, 0, 0.5, 1), (-0.7, 0, 0.7))))
        holds = np.all([block.margins_at(place).min(axis=1) >= 0 for place in places], axis=0)
        is_clear = enclosure.is_clear(block, places)
        assert holds[is_clear].all()
        cleared, broken = cleared + is_clear.sum(), broken + (~holds).sum()
    assert min(cleared, broken) > 50


def test_an_axis_on_a_set_point_has_no_bound():
    block = block_of((Axis.bus(12), Axis.bus(10, "vm_pu")), profiles_of(len(STEPS)))
    assert not AxesEnclosure(block.flows, len(STEPS)).is_clear(block, np.array([[1e-3, 0.5]])).any()
