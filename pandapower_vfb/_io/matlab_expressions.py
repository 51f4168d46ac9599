"""The closed set of MATLAB expressions that case files use. Every number is a matrix, as in MATLAB."""

from __future__ import annotations

import re
from typing import NoReturn

import numpy as np

from pandapower_vfb._errors import InvalidFile

MOST_NUMBERS = 50_000_000  # in all that a file computes; MATPOWER's largest case holds 4 million
NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
TEXT = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*'|"[^"\n]*\""""  # after a value, ' is a transposition
_NUMBER = r"(?:\d+(?:\.(?![*/^])\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_PLAIN_ROW = re.compile(rf"(?:[-+]?(?:{_NUMBER}|Inf)(?:[ \t]*,[ \t]*|[ \t]+|(?=[;\n\]])))+(?=[;\n\]])", re.ASCII)
_CONSTANTS = {"pi": np.pi, "Inf": np.inf, "inf": np.inf, "NaN": np.nan, "nan": np.nan, "true": 1.0, "false": 0.0}
_FUNCTIONS = {
    **{name: getattr(np, name) for name in ("sqrt", "abs", "exp", "log", "sin", "cos", "tan")},
    **{"asin": np.arcsin, "acos": np.arccos, "atan": np.arctan},
}
_OPERATORS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_ADVICE = "MATLAB code is not run. Write the case out with MATPOWER's savecase."


class Expressions:
    """Reads ``code`` from the position ``at`` on. ``source`` has the same positions, and still has its comments."""

    def __init__(self, code: str, source: str) -> None:
        self.code, self.source, self.at = code, source, 0
        self.values: dict[str, np.ndarray] = {}
        self._count = 0

    def refuse(self, problem: str, at: int | None = None) -> NoReturn:
        line = self.source.count("\n", 0, self.at if at is None else at) + 1
        raise InvalidFile(f"line {line} {problem}")

    def refuse_code(self, what: str) -> NoReturn:
        self.refuse(f"{what}, and {_ADVICE}")

    def take(self, pattern: str) -> str:
        """Consume and return what matches after any spaces. Without a match, return "" and stay in place."""
        match = re.compile(rf"[ \t]*({pattern})", re.ASCII).match(self.code, self.at)
        if match is None:
            return ""
        self.at = match.end()
        return match[1]

    def expect(self, pattern: str) -> str:
        if found := self.take(pattern):
            return found
        rest = self.code[self.at :].partition("\n")[0].strip()
        self.refuse_code(f"has {rest[:30]!r}, which is not plain arithmetic" if rest else "ends too early")

    def expression(self, in_matrix: bool = False) -> np.ndarray:
        first = self._sum(in_matrix)
        if not self.take(":"):
            return first
        ends = first, self._sum(in_matrix)
        if any(end.size != 1 or not end.item().is_integer() for end in ends):
            self.refuse_code("has a range whose ends are not whole numbers")
        self.spend(ends[1].item() - first.item())
        return np.arange(first.item(), ends[1].item() + 1)[None]

    def subscripts(self, name: str) -> tuple[np.ndarray, ...]:
        """Read the ``rows, columns)`` that follow a table's name, and return them as an index for NumPy."""
        places = []
        for size, end in zip(self.known(name).shape, (",", r"\)"), strict=True):
            wanted = np.arange(1, size + 1) if self.take(":") else self.expression().ravel(order="F")
            if not ((wanted >= 1) & (wanted <= size) & (wanted == np.round(wanted))).all():
                self.refuse(f"names a row or column that {name} does not have")
            places.append(wanted.astype(int) - 1)
            self.expect(end)
        self.spend(len(places[0]) * len(places[1]))
        return np.ix_(*places)

    def known(self, name: str) -> np.ndarray:
        if name not in self.values:
            self.refuse_code(f"uses {name}")
        return self.values[name]

    def spend(self, count: float) -> None:
        self._count += max(int(count), 0)
        if self._count > MOST_NUMBERS:
            self.refuse(f"takes the case past the {MOST_NUMBERS:,} numbers that are supported")

    def _sum(self, in_matrix: bool) -> np.ndarray:
        value = self._product(in_matrix)
        # Between brackets, "1 -2" is two values, and "1 - 2" and "1-2" are one.
        while operator := self.take(r"(?<![ \t])[-+]|[-+](?=[ \t])" if in_matrix else "[-+]"):
            value = self._combine(operator, value, self._product(in_matrix))
        return value

    def _product(self, in_matrix: bool) -> np.ndarray:
        value = self._power(in_matrix)
        while operator := self.take(r"\.?[*/]"):
            value = self._combine(operator, value, self._power(in_matrix))
        return value

    def _power(self, in_matrix: bool) -> np.ndarray:
        """Read a power, with MATLAB's precedence: -2^2 is -4 and 2^3^2 is 64."""
        sign, value = self._sign(), self._operand(in_matrix)
        while operator := self.take(r"\.?\^"):
            value = self._combine(operator, value, self._sign() * self._operand(in_matrix))
        return sign * value

    def _sign(self) -> int:
        return (-1) ** self.take(r"[-+][-+ \t]*").count("-")

    def _operand(self, in_matrix: bool) -> np.ndarray:
        if number := self.take(_NUMBER):
            return np.array([[float(number)]])
        if self.take(r"\["):
            return self._matrix()
        if self.take(r"\("):
            return self._enclosed()
        name = self.expect(NAME)
        is_called = self.take(r"(?<![ \t])\(" if in_matrix else r"\(")
        if name in self.values:
            value = self.values[name][self.subscripts(name)] if is_called else self.values[name]
            self.spend(value.size)
            return value
        if is_called and name in _FUNCTIONS:
            return _FUNCTIONS[name](self._enclosed())
        if not is_called and name in _CONSTANTS:
            return np.array([[_CONSTANTS[name]]])
        self.refuse_code(f"{'calls' if is_called else 'uses'} {name}")

    def _enclosed(self) -> np.ndarray:
        value = self.expression()
        self.expect(r"\)")
        return value

    def _combine(self, operator: str, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        is_scalar = left.size == 1, right.size == 1
        by_element = {"*": any(is_scalar), "/": is_scalar[1], "^": all(is_scalar)}
        if not by_element.get(operator, any(is_scalar) or left.shape == right.shape):
            self.refuse_code(f"applies {operator} to whole matrices")
        self.spend(max(left.size, right.size))
        return _OPERATORS[operator[-1]](left, right)

    def _matrix(self) -> np.ndarray:
        opening = self.at
        rows: list[list[float]] = []
        while True:
            self.take(r"[;\s]+")
            if self.take(r"\]"):
                return np.array(rows, float, ndmin=2)
            if self.take(rf"{NAME}[ \t]*=") or self.at == len(self.code):
                self.refuse("opens a table that has no closing bracket", opening)
            start = self.at
            rows.append(self._row())
            if len(rows[-1]) != len(rows[0]):
                counts = f"{len(rows[-1])} values in row {len(rows)} of its table, but the first has {len(rows[0])}"
                self.refuse(f"has {counts}", start)

    def _row(self) -> list[float]:
        if plain := _PLAIN_ROW.match(self.code, self.at):  # nearly every row, and a hundred times faster
            self.at = plain.end()
            return list(map(float, plain[0].replace(",", " ").split()))
        row: list[float] = []
        while True:
            value = self.expression(in_matrix=True)
            if len(value) != 1:
                self.refuse_code("joins whole tables")
            row += value[0].tolist()
            end = self.at
            self.take(r",?[ \t]*")
            if self.code[self.at : self.at + 1] in ";\n]":
                return row
            if self.at == end:
                self.expect(",")
