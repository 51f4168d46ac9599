"""Formulas as lists of instructions, and the loop that finds their values and exact derivatives.

Every device is a few such formulas, so the kernel knows none of them by name. `expressions` writes the lists.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pandapower_vfb._kernel.compiling import Integers, Matrix, Struct, Vector, compiled, exported

UNKNOWN, VALUE, SUM, PRODUCT, PIECE, POWER, SINE, COSINE, HYPOTENUSE = range(9)
BY_ARGUMENT = -1
"""In place of a mode: the argument of a `PIECE` decides which piece applies."""
RESULT, BY_LEFT, BY_RIGHT, DERIVATIVE = range(4)
"""The columns of a tape."""


@dataclass(eq=False)
class Program(Struct):
    """Formula i is the instructions from ``starts[i]`` up to ``starts[i + 1]``, and its value is that of the last.

    An instruction gives ``factor * operation(left, right) + constant``, where left and right are earlier instructions.
    """

    starts: Integers
    operations: Integers
    lefts: Integers
    rights: Integers
    """For a `PIECE`, the number of its mode."""
    places: Integers
    """The entry of z, the slot among the values, or the place in the tables below of piece 0 or of the exponent."""
    factors: Vector
    constants: Vector
    slopes: Vector
    offsets: Vector
    breaks: Vector
    """The upper end of each piece."""

    def __len__(self) -> int:
        return len(self.starts) - 1

    @property
    def owners(self) -> np.ndarray:
        """The formula of each instruction."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @classmethod
    def joined(cls, parts: Sequence[Program]) -> Program:
        if len(parts := [part for part in parts if len(part)]) < 2:
            return parts[0] if parts else NO_FORMULAS
        moved, first, table = [], 0, 0
        for part in parts:
            rights = np.where(part.operations == PIECE, part.rights, part.rights + first)
            places = part.places + table * (part.operations > VALUE)
            numbers = part.factors, part.constants, part.slopes, part.offsets, part.breaks
            moved.append((part.starts[1:] + first, part.operations, part.lefts + first, rights, places, *numbers))
            first, table = first + len(places), table + len(part.slopes)
        ends, *others = map(np.concatenate, zip(*moved, strict=True))
        return cls(np.append(0, ends), *others)

    def moved(self, columns: np.ndarray, slots: np.ndarray, first_mode: int) -> Program:
        """As a part of a larger system, in which its z and its values stand at these places."""
        places = self.places.copy()
        for operation, targets in ((UNKNOWN, columns), (VALUE, slots)):
            places[self.operations == operation] = targets[places[self.operations == operation]]
        has_mode = (self.operations == PIECE) & (self.rights != BY_ARGUMENT)
        return replace(self, places=places, rights=self.rights + first_mode * has_mode)


NO_FORMULAS = Program(np.zeros(1, int), *[np.zeros(0, int)] * 4, *[np.zeros(0)] * 5)


@exported
def run(program: Program, first: int, last: int, values: Matrix, modes: Integers, z: Vector, derives: bool) -> Matrix:
    """The *tape* of the formulas from ``first`` up to ``last``: a row for each of their instructions.

    Its `DERIVATIVE` is that of the formula by the instruction's operation, from one sweep back. ``values`` has a row
    for the place 0, and one for each parameter, which end z.
    """
    operations, lefts, rights, places = program.operations, program.lefts, program.rights, program.places
    starts, factors, constants = program.starts, program.factors, program.constants
    slopes, offsets, breaks = program.slopes, program.offsets, program.breaks
    start, size = starts[first], len(z) - len(values)
    tape = np.zeros((starts[last] - start, 4))
    for row in range(len(tape)):
        at = start + row
        operation, place, by_left, by_right = operations[at], places[at], 0.0, 0.0
        if operation == UNKNOWN:
            result = z[place]
        elif operation == VALUE:
            result = values[0, place]
            for parameter in range(1, len(values)):
                result += z[size + parameter] * values[parameter, place]
        else:
            left = tape[lefts[at] - start, RESULT]
            if operation == PIECE:
                if rights[at] == BY_ARGUMENT:
                    while left > breaks[place]:
                        place += 1
                else:
                    place += modes[rights[at]]
                result, by_left = slopes[place] * left + offsets[place], slopes[place]
            else:
                right = tape[rights[at] - start, RESULT]
                if operation == SUM:
                    result, by_left, by_right = left + right, 1.0, 1.0
                elif operation == PRODUCT:
                    result, by_left, by_right = left * right, right, left
                elif operation == POWER:
                    exponent = slopes[place]
                    if exponent == -1:
                        result = 1 / left
                    else:
                        result = np.sqrt(left) if exponent == 0.5 else np.power(left, exponent)
                    by_left = exponent * result / left if left != 0 else 1.0 * (exponent == 1)
                elif operation == SINE:
                    result, by_left = math.sin(left), math.cos(left)
                elif operation == COSINE:
                    result, by_left = math.cos(left), -math.sin(left)
                else:
                    result = math.sqrt(left * left + right * right)
                    by_left, by_right = left / (result + 1e-300), right / (result + 1e-300)
        tape[row, RESULT] = factors[at] * result + constants[at]
        tape[row, BY_LEFT], tape[row, BY_RIGHT] = by_left, by_right
    if derives:
        for formula in range(first, last):
            tape[starts[formula + 1] - 1 - start, DERIVATIVE] = 1.0
        for row in range(len(tape) - 1, -1, -1):
            at = start + row
            tape[row, DERIVATIVE] *= factors[at]
            if operations[at] > VALUE:
                tape[lefts[at] - start, DERIVATIVE] += tape[row, DERIVATIVE] * tape[row, BY_LEFT]
                if operations[at] != PIECE:
                    tape[rights[at] - start, DERIVATIVE] += tape[row, DERIVATIVE] * tape[row, BY_RIGHT]
    return tape


@compiled
def add_gradient(program: Program, formula: int, values: Matrix, tape: Matrix, weight: float, gradient: Vector) -> None:
    """Add a weight times the formula's derivative by z. The tape is of this formula alone."""
    start, size = program.starts[formula], len(gradient) - len(values)
    for row in range(len(tape)):
        operation, place = program.operations[start + row], program.places[start + row]
        if operation == UNKNOWN:
            gradient[place] += weight * tape[row, DERIVATIVE]
        elif operation == VALUE:
            for parameter in range(1, len(values)):
                gradient[size + parameter] += weight * tape[row, DERIVATIVE] * values[parameter, place]
