"""What goes wrong on the way into the kernel is an exception, and never a crash."""

import numpy as np
import pytest

from pandapower_vfb._kernel.margins import Nodes, find_voltages


def test_an_array_of_another_type_is_refused():
    with pytest.raises(TypeError, match=r"Nodes\.va must be a contiguous"):
        find_voltages(Nodes(np.zeros(1), np.zeros(1)), np.zeros(2), np.zeros(1, complex))


def test_ctrl_c_while_a_struct_is_passed_is_raised():
    class Interrupting:
        @property
        def dtype(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        find_voltages(Nodes(Interrupting(), Interrupting()), np.zeros(2), np.zeros(1, complex))
