"""Stand-ins for arrays, which record what a formula does with them and so turn it into a `Program`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from pandapower_vfb._kernel import programs
from pandapower_vfb._kernel.programs import BY_ARGUMENT, NO_FORMULAS, PIECE, POWER, PRODUCT, SUM, Program


@dataclass(frozen=True, eq=False)
class Expression(NDArrayOperatorsMixin):
    """One real formula for each of some units: ``factor * operation(operands) + constant``.

    It takes arithmetic with others and with numbers by unit, the functions in `_FUNCTIONS`, and ``np.where``.
    """

    count: int
    operation: int
    operands: tuple[Expression, ...] = ()
    places: Any = 0
    factor: Any = 1.0
    constant: Any = 0.0
    modes: Any = BY_ARGUMENT
    tables: tuple[Any, Any, Any] | None = None
    """Slopes, offsets and breaks, each as (units, pieces)."""

    @classmethod
    def unknowns(cls, columns: np.ndarray) -> Expression:
        return cls(len(columns), programs.UNKNOWN, places=columns)

    @classmethod
    def values(cls, slots: np.ndarray) -> Expression:
        return cls(len(slots), programs.VALUE, places=slots)

    def in_modes(self, modes: np.ndarray, slopes: np.ndarray, offsets: np.ndarray | float = 0.0) -> Expression:
        """``slope * self + offset``, from the column of the tables that each unit's mode names."""
        return Expression(self.count, PIECE, (self,), modes=modes, tables=(slopes, offsets, np.inf))

    def in_pieces(self, breaks: np.ndarray, slopes: np.ndarray, offsets: np.ndarray) -> Expression:
        """The same, from the piece between ascending breaks in which the value lies."""
        ends = np.column_stack([breaks, np.full(len(breaks), np.inf)])
        return Expression(self.count, PIECE, (self,), tables=(slopes, offsets, ends))

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or any(isinstance(operand, Phasor) for operand in operands):
            return NotImplemented
        return _FUNCTIONS[function](*operands)

    def __array_function__(self, function: Callable[..., Any], _: Any, operands: Any, options: Any) -> Any:
        if function is not np.where:
            return NotImplemented
        is_first, first, second = operands
        return first * is_first + second * ~is_first

    def program(self) -> Program:
        """With a formula for each unit."""
        if not self.count:
            return NO_FORMULAS
        numbers: dict[Expression, int] = {}
        self._number(numbers)
        count, length = self.count, len(numbers)
        operations, lefts, rights, places = np.zeros((4, count, length), int)
        factors, constants = np.empty((2, count, length))
        firsts, tables, filled = length * np.arange(count), [np.zeros((3, 0))], 0
        for step, number in numbers.items():
            operations[:, number], places[:, number] = step.operation, step.places
            factors[:, number], constants[:, number] = step.factor, step.constant
            if step.operands:
                lefts[:, number] = firsts + numbers[step.operands[0]]
                rights[:, number] = step.modes if step.operation == PIECE else firsts + numbers[step.operands[-1]]
            if step.tables is not None:
                table = np.empty((3, count, np.shape(step.tables[0])[-1]))
                table[0], table[1], table[2] = step.tables
                places[:, number], filled = filled + table.shape[2] * np.arange(count), filled + table[0].size
                tables.append(table.reshape(3, -1))
        columns = (part.ravel() for part in (operations, lefts, rights, places, factors, constants))
        return Program(np.append(firsts, count * length), *columns, *np.concatenate(tables, axis=1))

    def _number(self, numbers: dict[Expression, int]) -> None:
        if self not in numbers:
            for operand in self.operands:
                operand._number(numbers)
            numbers[self] = len(numbers)

    # NumPy's mixin would compare by elements.
    __eq__, __hash__ = object.__eq__, object.__hash__  # type: ignore[assignment]


def _sum(first: Any, second: Any) -> Expression:
    if not isinstance(first, Expression):
        first, second = second, first
    if isinstance(second, Expression):
        return Expression(first.count, SUM, (first, second))
    return replace(first, constant=first.constant + second)


def _product(first: Any, second: Any) -> Expression:
    if not isinstance(first, Expression):
        first, second = second, first
    if isinstance(second, Expression):
        return Expression(first.count, PRODUCT, (first, second))
    return replace(first, factor=first.factor * second, constant=first.constant * second)


def _power(base: Any, exponent: Any) -> Any:
    if not isinstance(base, Expression):
        return np.float_power(base, exponent)
    if np.all(exponent == 2):
        return base * base
    return Expression(base.count, POWER, (base,), tables=(np.reshape(exponent, (-1, 1)), 0.0, np.inf))


def _applied(operation: int) -> Callable[..., Expression]:
    return lambda *operands: Expression(operands[0].count, operation, operands)


_FUNCTIONS: dict[np.ufunc, Callable[..., Any]] = {
    np.add: _sum,
    np.subtract: lambda first, second: _sum(first, -1.0 * second),
    np.negative: lambda operand: _product(operand, -1.0),
    np.multiply: _product,
    np.divide: lambda first, second: _product(first, _power(second, -1)),
    np.power: _power,
    np.square: lambda operand: operand * operand,
    np.sqrt: lambda operand: _power(operand, 0.5),
    np.absolute: lambda operand: operand.in_pieces(np.zeros((operand.count, 1)), np.array([-1.0, 1.0]), 0.0),
    np.sin: _applied(programs.SINE),
    np.cos: _applied(programs.COSINE),
    np.hypot: _applied(programs.HYPOTENUSE),
}


@dataclass(frozen=True, eq=False)
class Phasor:
    """A complex `Expression`. It stands on the left of an operator, whose other side may be real, or numbers."""

    real: Any
    imag: Any

    @classmethod
    def polar(cls, size: Any, angle: Any) -> Phasor:
        return cls(size * np.cos(angle), size * np.sin(angle))

    def __add__(self, other: Any) -> Phasor:
        if isinstance(other, Expression):
            return Phasor(self.real + other, self.imag)
        return Phasor(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Any) -> Phasor:
        return self + other * -1.0

    def __mul__(self, other: Any) -> Phasor:
        if not (isinstance(other, Phasor) or (not isinstance(other, Expression) and np.iscomplexobj(other))):
            return Phasor(self.real * other, self.imag * other)
        return Phasor(self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real)

    def __abs__(self) -> Expression:
        return np.hypot(self.real, self.imag)

    def conj(self) -> Phasor:
        return Phasor(self.real, -self.imag)

    def inverse(self) -> Phasor:
        return self.conj() * (1 / (self.real * self.real + self.imag * self.imag))

    def where(self, is_own: np.ndarray, other: Any) -> Phasor:
        return self * (1.0 * is_own) + other * (1.0 * ~is_own)


def program_of(expressions: Sequence[Expression]) -> Program:
    """The formulas of each, one after the other."""
    return Program.joined([expression.program() for expression in expressions])
