"""F(z) and its derivatives: the power balances of a network in magnitude and angle, plus any formulas."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from pandapower_vfb._kernel.compiling import (
    Flags,
    Indices,
    Integers,
    Matrix,
    Phasors,
    Struct,
    Vector,
    exported,
)
from pandapower_vfb._kernel.dense import add, copy, fill
from pandapower_vfb._kernel.lu import Pattern
from pandapower_vfb._kernel.margins import Nodes
from pandapower_vfb._kernel.programs import DERIVATIVE, RESULT, UNKNOWN, VALUE, Program, run


@dataclass(eq=False)
class Admittances(Struct):
    """The matrix Y in compressed rows, each of which has its diagonal entry."""

    starts: Indices
    columns: Indices
    values: Phasors


@dataclass(eq=False)
class Metric(Struct):
    """How changes of z are measured."""

    starts: Indices
    columns: Indices
    values: Vector
    """These three are the compressed rows of the matrix M in the norm sqrt(z'Mz), without the parameters."""
    parameter_scale: Matrix
    """Where a parameter may move nothing, a change dp has the further length |parameter_scale @ dp|."""
    weights: Vector
    """For the test of convergence: how many p.u. of voltage a unit change of each entry counts for."""


@dataclass(eq=False)
class System(Struct):
    """F = 0, where z holds the unknowns and then the parameters. Each equation has the row of its unknown.

    A row is its *value*, plus a node's power V conj(YV), plus the formulas that name it. A row that is *given* is its
    unknown less its value, and nothing else. The values and the modes are arguments, so that one system serves many
    scenarios: ``values`` has a row for the place 0 and one for each parameter, and may go on beyond the rows of F.
    """

    pattern: Pattern
    nodes: Nodes
    admittances: Admittances
    admittance_places: Indices
    """For each entry of Y, where its block begins among the entries of J."""
    is_given: Flags
    formulas: Program
    formula_rows: Integers
    formula_places: Integers
    """For each instruction that reads an unknown, the entry of J to which it adds."""
    metric: Metric


@exported
def residual(system: System, values: Matrix, modes: Integers, z: Vector, voltage: Phasors, result: Vector) -> None:
    """F, in the first entries of the result."""
    is_given, va, vm, rows = system.is_given, system.nodes.va, system.nodes.vm, system.formula_rows
    starts, columns, admittances = system.admittances.starts, system.admittances.columns, system.admittances.values
    size = len(is_given)
    copy(values[0][:size], result)
    for parameter in range(1, len(values)):
        add(result, z[size + parameter - 1], values[parameter][:size])
    for node in range(len(va)):
        current = 0j
        for at in range(starts[node], starts[node + 1]):
            current += admittances[at] * voltage[columns[at]]
        power = voltage[node] * current.conjugate()
        result[va[node]] += 0.0 if is_given[va[node]] else power.real
        result[vm[node]] += 0.0 if is_given[vm[node]] else power.imag
    if len(rows):
        tape, ends = run(system.formulas, 0, len(rows), values, modes, z, False), system.formulas.starts
        for formula in range(len(rows)):
            if not is_given[rows[formula]]:
                result[rows[formula]] += tape[ends[formula + 1] - 1, RESULT]
    for row in range(size):
        result[row] = z[row] - result[row] if is_given[row] else result[row]


@exported
def jacobian(
    system: System, values: Matrix, modes: Integers, z: Vector, voltage: Phasors, entries: Vector, by_parameters: Matrix
) -> None:
    """The entries of J = dF/dx, unless ``entries`` is empty; and dF/dp with a row for each parameter."""
    is_given, va, vm, rows = system.is_given, system.nodes.va, system.nodes.vm, system.formula_rows
    starts, columns, admittances = system.admittances.starts, system.admittances.columns, system.admittances.values
    places, lanes = system.admittance_places, system.pattern.lanes
    for parameter in range(len(by_parameters)):
        for row in range(len(is_given)):
            by_parameters[parameter, row] = values[parameter + 1, row] * (-1.0 if is_given[row] else 1.0)
    if len(entries):
        fill(entries, 0.0)
        inverses = np.empty(len(vm))
        for node in range(len(vm)):
            inverses[node] = 1 / z[vm[node]]
        for node in range(len(va)):
            active, reactive, total = 0.0 if is_given[va[node]] else 1.0, 0.0 if is_given[vm[node]] else 1.0, 0j
            for at in range(starts[node], starts[node + 1]):
                power, place = voltage[node] * (admittances[at] * voltage[columns[at]]).conjugate(), places[at]
                total += power
                entries[place], entries[place + 1] = active * power.imag, active * power.real * inverses[columns[at]]
                entries[place + 2] = -reactive * power.real
                entries[place + 3] = reactive * power.imag * inverses[columns[at]]
            place = 2 * lanes[va[node]]
            entries[place] -= active * total.imag
            entries[place + 1] += active * total.real * inverses[node]
            entries[place + 2] += reactive * total.real
            entries[place + 3] += reactive * total.imag * inverses[node]
        for row in range(len(is_given)):
            if is_given[row]:
                entries[2 * lanes[row] + (lanes[row] & 1)] = 1.0
    if len(rows):
        program, targets = system.formulas, system.formula_places
        tape = run(program, 0, len(rows), values, modes, z, True)
        firsts, operations, slots = program.starts, program.operations, program.places
        for formula in range(len(rows)):
            for at in range(firsts[formula], 0 if is_given[rows[formula]] else firsts[formula + 1]):
                if operations[at] == UNKNOWN:
                    if slots[at] >= len(is_given):
                        by_parameters[slots[at] - len(is_given), rows[formula]] += tape[at, DERIVATIVE]
                    elif len(entries):
                        entries[targets[at]] += tape[at, DERIVATIVE]
                elif operations[at] == VALUE:
                    for parameter in range(len(by_parameters)):
                        by_parameters[parameter, rows[formula]] += (
                            tape[at, DERIVATIVE] * values[parameter + 1, slots[at]]
                        )


@exported
def weigh(system: System, change: Vector, product: Vector) -> None:
    """product = M @ change"""
    starts, columns, values = system.metric.starts, system.metric.columns, system.metric.values
    scale, size = system.metric.parameter_scale, len(starts) - 1
    for row in range(size):
        total = 0.0
        for at in range(starts[row], starts[row + 1]):
            total += values[at] * change[columns[at]]
        product[row] = total
    fill(product[size:], 0.0)
    for row in range(len(scale)):
        length = 0.0
        for parameter in range(len(change) - size):
            length += scale[row, parameter] * change[size + parameter]
        for parameter in range(len(change) - size):
            product[size + parameter] += scale[row, parameter] * length


@exported
def size_of(system: System, change: Vector) -> float:
    """The largest weighted entry of a change of z, or NaN if it has one."""
    weights, largest, total = system.metric.weights, 0.0, 0.0
    for at in range(min(len(change), len(weights))):
        own = abs(weights[at] * change[at])
        largest, total = own if own > largest else largest, total + own
    return np.nan if math.isnan(total) else largest


@exported
def stride_of(system: System, z: Vector, change: Vector) -> float:
    """How large a change of z is, where one is far from linear. An area that only rotates has not moved."""
    va, vm, scale = system.nodes.va, system.nodes.vm, system.metric.parameter_scale
    if not len(va):
        return size_of(system, change)
    starts, columns, size, largest = system.admittances.starts, system.admittances.columns, len(system.is_given), 0.0
    for node in range(len(va)):
        largest, angle = max(largest, abs(change[vm[node]]) / max(z[vm[node]], 1.0)), change[va[node]]
        for at in range(starts[node], starts[node + 1]):
            largest = max(largest, angle - change[va[columns[at]]])
    for row in range(len(scale)):
        length = 0.0
        for parameter in range(min(len(change) - size, scale.shape[1])):
            length += scale[row, parameter] * change[size + parameter]
        largest = max(largest, abs(length))
    return largest
