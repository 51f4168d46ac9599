"""Limits as one table, and the margins that a state leaves to them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_vfb._kernel.compiling import (
    Indices,
    Integers,
    Matrix,
    PhasorRows,
    Phasors,
    Struct,
    Vector,
    compiled,
    exported,
)
from pandapower_vfb._kernel.dense import fill
from pandapower_vfb._kernel.programs import DERIVATIVE, NO_FORMULAS, RESULT, UNKNOWN, VALUE, Program, add_gradient, run

ENTRY, PHASOR, FORMULA = range(3)
NO_MODE = -1
VIOLATED = 1e-8  # a margin below minus this is broken; tied margins differ by far less
_NONE = np.zeros(0, int)
_SERIES = np.array([(1 / math.factorial(power), 1 / math.factorial(power + 1)) for power in range(20, -1, -2)])


@dataclass(eq=False)
class Margins(Struct):
    """Margin i is ``offsets[i] + factors[i] * quantity``. It is positive while its limit is kept.

    The quantity is an `ENTRY` of z; a `PHASOR`'s size ``|a @ V| * |b @ V| ** exponent``, which covers currents, powers
    and unbalance; or a `FORMULA`. A margin with a mode is a *seam*: beyond it, that mode changes.
    """

    kinds: Integers
    numbers: Integers
    """The entry of z, or the number among the phasors or the formulas."""
    offsets: Vector
    factors: Vector
    modes: Integers
    transitions: Integers
    """For a seam, the place in ``onward`` from which its modes count."""
    onward: Integers
    """The mode on the other side."""
    starts: Indices
    """Phasor p has the row a from ``starts[2 p]``, and the row b from ``starts[2 p + 1]``."""
    nodes: Indices
    weights: Phasors
    exponents: Integers
    program: Program

    def __len__(self) -> int:
        return len(self.kinds)

    @classmethod
    def _of(cls, kind: int, numbers: np.ndarray, program: Program = NO_FORMULAS) -> Margins:
        count, starts = len(numbers), np.zeros(1, np.uint32)
        scales, seams = (np.zeros(count), np.ones(count)), (np.full(count, NO_MODE), np.zeros(count, int), _NONE)
        return cls(np.full(count, kind), numbers, *scales, *seams, starts, starts[:0], _NONE + 0j, _NONE, program)

    @classmethod
    def of_entries(cls, columns: np.ndarray) -> Margins:
        return cls._of(ENTRY, np.ascontiguousarray(columns, int))

    @classmethod
    def of_formulas(cls, program: Program) -> Margins:
        return cls._of(FORMULA, np.arange(len(program)), program)

    @classmethod
    def of_phasors(cls, nodes: np.ndarray, weights: np.ndarray, length: int, exponents: np.ndarray) -> Margins:
        """``nodes`` and ``weights`` have a column for each phasor: so many entries of a, and then those of b."""
        width, count = nodes.shape
        starts = np.append(width * np.arange(count)[:, None] + [0, length], width * count).astype(np.uint32)
        nodes, weights = nodes.T.astype(np.uint32).ravel(), weights.T.astype(complex).ravel()
        table = cls._of(PHASOR, np.arange(count))
        return replace(table, starts=starts, nodes=nodes, weights=weights, exponents=exponents.astype(int))

    def scaled(self, offsets: np.ndarray | float, factors: np.ndarray | float) -> Margins:
        zeros = np.zeros(len(self))
        return replace(self, offsets=offsets + zeros, factors=factors + zeros)

    def as_seams(self, modes: np.ndarray, onward: np.ndarray) -> Margins:
        """``onward`` is margin by mode."""
        return replace(self, modes=modes, transitions=onward.shape[1] * np.arange(len(self)), onward=onward.ravel())

    @classmethod
    def joined(cls, parts: Sequence[Margins]) -> Margins:
        if len(parts) < 2:
            return parts[0] if parts else cls.of_entries(_NONE)
        moved, firsts, onward, entries = [], np.zeros(3, int), 0, 0
        for part in parts:
            seams = part.modes, part.transitions + onward, part.onward
            phasors = part.starts[1:] + entries, part.nodes, part.weights, part.exponents
            moved.append((part.kinds, part.numbers + firsts[part.kinds], part.offsets, part.factors, *seams, *phasors))
            firsts += 0, len(part.exponents), len(part.program)
            onward, entries = onward + len(part.onward), entries + len(part.nodes)
        columns = list(map(np.concatenate, zip(*moved, strict=True)))
        columns[7] = np.append(np.uint32(0), columns[7])
        return cls(*columns, Program.joined([part.program for part in parts]))  # type: ignore[call-arg, arg-type]

    def moved(self, columns: np.ndarray, slots: np.ndarray, first_mode: int, first_node: int) -> Margins:
        """As a part of a larger system, in which its z and its values stand at these places."""
        numbers = self.numbers.copy()
        numbers[self.kinds == ENTRY] = columns[numbers[self.kinds == ENTRY]]
        modes, program = (
            self.modes + first_mode * (self.modes != NO_MODE),
            self.program.moved(columns, slots, first_mode),
        )
        return replace(self, numbers=numbers, modes=modes, nodes=self.nodes + first_node, program=program)


@dataclass(eq=False)
class Nodes(Struct):
    """Where each node's angle and magnitude stand in z. Its active and reactive balances have those rows in F."""

    va: Indices
    vm: Indices


@exported
def find_voltages(nodes: Nodes, z: Vector, voltage: Phasors) -> None:
    """Sine and cosine are their series on the nearest half turn. Vector instructions make that seven times as fast."""
    va, vm = nodes.va, nodes.vm
    for node in range(len(va)):
        voltage[node] = complex(z[va[node]], z[vm[node]])
    for node in range(len(va)):
        turns = np.rint(voltage[node].real * (1 / math.pi))
        angle = voltage[node].real - turns * math.pi
        size, square, sine, cosine = (
            voltage[node].imag * (1 - 2 * abs(turns - 2 * np.rint(turns / 2))),
            angle**2,
            0.0,
            0.0,
        )
        for term in range(len(_SERIES)):
            cosine, sine = _SERIES[term, 0] - square * cosine, _SERIES[term, 1] - square * sine
        voltage[node] = complex(size * cosine, size * angle * sine)


@exported
def measure(
    table: Margins,
    nodes: Nodes,
    values: Matrix,
    modes: Integers,
    z: Vector,
    voltage: Phasors,
    direction: Vector,
    margins: Vector,
    slopes: Vector,
) -> None:
    """Every margin and, unless ``slopes`` is empty, its derivative in a direction of z."""
    kinds, numbers, offsets, factors = table.kinds, table.numbers, table.offsets, table.factors
    starts, ends, weights, exponents = table.starts, table.nodes, table.weights, table.exponents
    program, derives, size = table.program, len(slopes) > 0, len(z) - len(values)
    formulas, operations, places = program.starts, program.operations, program.places
    tape = run(program, 0, len(formulas) - 1, values, modes, z, derives)
    moves = np.empty(len(voltage) if derives and len(exponents) else 0, np.complex128)
    va, vm = nodes.va, nodes.vm
    for node in range(len(moves)):
        moves[node] = voltage[node] * complex(direction[vm[node]] / z[vm[node]], direction[va[node]])
    for row in range(len(kinds)):
        number, slope = np.uint32(numbers[row]), 0.0
        if kinds[row] == ENTRY:
            quantity = z[number]
            if derives:
                slope = direction[number]
        elif kinds[row] == PHASOR:
            quantity = 1.0
            for part in range(2 if exponents[number] else 1):
                total = change = 0j
                for at in range(starts[2 * number + part], starts[2 * number + part + 1]):
                    total += weights[at] * voltage[ends[at]]
                    if derives:
                        change += weights[at] * moves[ends[at]]
                own = math.sqrt(total.real * total.real + total.imag * total.imag)
                rise = (total.real * change.real + total.imag * change.imag) / (own + 1e-300) if derives else 0.0
                if part and exponents[number] < 0:
                    own, rise = 1 / own, -rise / (own * own)
                quantity, slope = quantity * own, slope * own + quantity * rise
        else:
            quantity = tape[formulas[number + 1] - 1, RESULT]
            for at in range(formulas[number], formulas[number + 1] if derives else 0):
                if operations[at] == UNKNOWN:
                    slope += tape[at, DERIVATIVE] * direction[places[at]]
                elif operations[at] == VALUE:
                    for parameter in range(1, len(values)):
                        slope += tape[at, DERIVATIVE] * values[parameter, places[at]] * direction[size + parameter]
        margins[row] = offsets[row] + factors[row] * quantity
        if derives:
            slopes[row] = factors[row] * slope


@exported
def measure_one(
    table: Margins,
    nodes: Nodes,
    values: Matrix,
    modes: Integers,
    z: Vector,
    voltage: Phasors,
    row: int,
    gradient: Vector,
) -> float:
    """One margin and, unless ``gradient`` is empty, its derivative by z."""
    if not 0 <= row < len(table.kinds):
        raise IndexError("there is no such margin")
    number, factor, derives = table.numbers[row], table.factors[row], len(gradient) > 0
    fill(gradient, 0.0)
    if table.kinds[row] == ENTRY:
        quantity = z[number]
        if derives:
            gradient[number] = factor
    elif table.kinds[row] == PHASOR:
        starts, ends, weights, exponent = table.starts, table.nodes, table.weights, table.exponents[number]
        first = second = 0j
        for at in range(starts[2 * number], starts[2 * number + 1]):
            first += weights[at] * voltage[ends[at]]
        for at in range(starts[2 * number + 1], starts[2 * number + 2]):
            second += weights[at] * voltage[ends[at]]
        quantity = abs(first) * (abs(second) if exponent > 0 else 1 / abs(second) if exponent else 1.0)
        for at in range(starts[2 * number], starts[2 * number + (2 if exponent else 1)] if derives else 0):
            total, power = (first, 1) if at < starts[2 * number + 1] else (second, exponent)
            share = weights[at] * voltage[ends[at]] * total.conjugate()
            weight = factor * power * quantity / (total.real * total.real + total.imag * total.imag + 1e-300)
            gradient[nodes.va[ends[at]]] -= weight * share.imag
            gradient[nodes.vm[ends[at]]] += weight * share.real / z[nodes.vm[ends[at]]]
    else:
        tape = run(table.program, number, number + 1, values, modes, z, derives)
        quantity = tape[len(tape) - 1, RESULT]
        if derives:
            add_gradient(table.program, number, values, tape, factor, gradient)
    return table.offsets[row] + factor * quantity


@exported
def find_many_voltages(nodes: Nodes, z: Matrix, voltages: PhasorRows) -> None:
    for point in range(len(z)):
        find_voltages(nodes, z[point], voltages[point])


@exported
def measure_many(table: Margins, nodes: Nodes, z: Matrix, voltages: PhasorRows, margins: Matrix) -> None:
    """For a row of z each, and a table whose formulas read neither values nor modes."""
    values, modes, nothing = np.zeros((1, 0)), np.zeros(0, np.int64), np.zeros(0)
    for point in range(len(z)):
        measure(table, nodes, values, modes, z[point], voltages[point], nothing, margins[point], nothing)


@compiled
def cross(table: Margins, seam: int, modes: Integers) -> None:
    """Change the modes to those beyond a seam."""
    modes[table.modes[seam]] = table.onward[table.transitions[seam] + modes[table.modes[seam]]]
