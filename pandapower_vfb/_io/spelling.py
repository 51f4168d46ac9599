"""Numbers as they are written in different countries. What has two readings is refused."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pandapower_vfb._errors import InvalidFile

SEPARATOR = "\x1f"
"""The character between the cells of a row that is kept as one text, which takes a tenth of the memory."""
_GROUPING = " '\u00a0\u202f\u2019"
_MARKS = {"point": (".", ","), "comma": (",", ".")}

Place = Callable[[int], str]
"""Where an entry of a list stands in the file."""


@dataclass(frozen=True)
class Spelling:
    """What the user has said about the files. None leaves it to be seen from their content."""

    decimal: str | None = None
    day_first: bool | None = None
    time_zone: str | None = None


def _number(mark: str) -> str:
    decimal, grouping = _MARKS[mark]
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping}{_GROUPING}]\d{{3}})+)"
    return rf"[-+\u2212]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][-+]?\d+)?"


_NUMBERS = {mark: re.compile(_number(mark)) for mark in _MARKS}
_PLAIN = {
    mark: str.maketrans({decimal: ".", "\u2212": "-", **dict.fromkeys(grouping + _GROUPING)})
    for mark, (decimal, grouping) in _MARKS.items()
}


def is_number(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())
    return type(cell) in (int, float)


def numbers_of(rows: Sequence[str], at: Place, decimal: str | None, usual: str | None) -> Iterator[np.ndarray]:
    """The numbers of each row, all with one decimal mark. The ``usual`` one settles a doubt such as 1.234."""
    misfits = {mark: next(_misfits(rows, mark), None) for mark in ([decimal] if decimal else _MARKS)}
    marks = [mark for mark, misfit in misfits.items() if misfit is None]
    if not marks:
        row, mark, cell = max((misfit[0], mark, misfit[1]) for mark, misfit in misfits.items() if misfit)
        wanted = f"has no decimal {mark}, as the others do" if is_number(cell) else "is not a number without a unit"
        raise InvalidFile(f"{at(row)}: {cell!r} {wanted}")
    if len(marks) > 1 and usual is None:
        for row, text in enumerate(rows):
            if found := re.search(rf"[^{SEPARATOR}]*[.,][^{SEPARATOR}]*", text):
                raise InvalidFile(
                    f"{at(row)}: {found[0]!r} may have decimals or thousands. Give --decimal point or --decimal comma."
                )
    plain = _PLAIN[usual if usual in marks else marks[0]]
    return (np.array(text.translate(plain).split(SEPARATOR) if text else [], float) for text in rows)


def _misfits(rows: Sequence[str], mark: str) -> Iterator[tuple[int, str]]:
    fits = _NUMBERS[mark].fullmatch
    return ((row, cell) for row, text in enumerate(rows) if text for cell in text.split(SEPARATOR) if not fits(cell))
