"""Numbers and times as they are written in different countries. What has two readings is refused."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from pandapower_vfb._errors import InvalidFile

SEPARATOR = "\x1f"
"""Between the cells of a row that is kept as one text, which takes a tenth of the memory."""
_GROUPING = " '\u00a0\u202f\u2019"
_MARKS = {"point": (".", ","), "comma": (",", ".")}
_DATE = re.compile(r"\d{1,4}[-./ ]+(\d{1,2}|[^\W\d]{3,}\.?)[-./ ]+\d{2,4}|[^\W\d]{3,}\.? \d{1,2},? \d{4}")
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d)?( ?[ap]m)?", re.I)
_MIDNIGHT = r"(?<=[ T])24(?=:00)"
_SUMMARY = re.compile(r"(grand )?total|sum|summe|gesamt|mean|average|mittelwert", re.I)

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


def is_date(cell: Any) -> bool:
    return bool(_DATE.match(cell)) if isinstance(cell, str) else isinstance(cell, datetime.date)


def is_clock(cell: Any) -> bool:
    return bool(_CLOCK.fullmatch(cell)) if isinstance(cell, str) else isinstance(cell, datetime.time)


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


def steps_of(cells: Sequence[Any], at: Place, spelling: Spelling) -> pd.Index:
    """Times, numbers or names, as the first cell is. All others must be of its kind."""
    texts = pd.Series([str(_to_the_second(cell)) for cell in cells], dtype=object)
    _refuse(texts, texts == "", at, "is no time step. Every row needs one in its first column")
    if is_date(cells[0]):
        steps = _times(texts, at, spelling)
    elif is_number(cells[0]):
        numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        _refuse(texts, ~np.isfinite(numbers), at, "is not a number, as the first time step is")
        steps = pd.Index(numbers if (numbers % 1).any() else numbers.astype(int))
    else:
        _refuse(texts, texts.str.fullmatch(_SUMMARY), at, "is no time step. Remove that row")
        steps = pd.Index(texts)
    is_local = isinstance(steps, pd.DatetimeIndex) and steps.tz is None
    advice = ". If the clocks were put back, give --time-zone, such as Europe/Berlin" * is_local
    _refuse(texts, steps.duplicated(), at, f"is there a second time{advice}")
    return steps


def _to_the_second(cell: Any) -> Any:
    """A spreadsheet's times are fractions of a day, whose rounding errors add up down a column."""
    return pd.Timestamp(cell).round("s") if isinstance(cell, datetime.date) else cell


def _times(texts: pd.Series, at: Place, spelling: Spelling) -> pd.DatetimeIndex:
    readings = [_read_times(texts, day_first) for day_first in _orders(texts[0], spelling.day_first)]
    best = min(readings, key=lambda times: times.isna().sum())
    _refuse(texts, best.isna(), at, f"is not a date and time that can be read like {texts[0]!r}")
    for other in readings:
        if not other.hasnans:
            _refuse(texts, other != best, at, "may have the day or the month first. Give --day-first or --no-day-first")
    if spelling.time_zone is None:
        return best
    if best.tz is not None:
        return best.tz_convert(spelling.time_zone)
    # Of two equal times, the first is in summer time.
    local = best.tz_localize(spelling.time_zone, ambiguous=~best.duplicated(), nonexistent="NaT")
    _refuse(texts, local.isna(), at, f"does not exist in {spelling.time_zone}, where the clocks were put forward")
    return local


def _orders(first: str, day_first: bool | None) -> list[bool]:
    """Whether the day may come first. It does in dates with points, and never after the year."""
    if re.match(r"\d{4}", first):
        return [False]
    if day_first is not None:
        return [day_first]
    return [True] if re.match(r"\d+\.", first) else [True, False]


def _read_times(texts: pd.Series, day_first: bool) -> pd.DatetimeIndex:
    """With NaT for what cannot be read. Midnight may be 24:00, or have no time at all."""
    days_later = pd.to_timedelta(texts.str.contains(_MIDNIGHT).astype(int), "D")
    texts = texts.str.replace(_MIDNIGHT, "00", regex=True)
    if not re.match(r"\d{4}", texts[0]):
        texts = texts.str.replace(r"^(\d\d?[-./]\d\d?[-./])(\d\d)\b", r"\g<1>20\2", regex=True)
    parts: list
    parts, left = [], texts
    while len(left) and (form := _form(left.iloc[0], day_first)):
        times = pd.to_datetime(left, format=form, errors="coerce", utc="%z" in form.lower())
        if pd.isna(times.iloc[0]) or (parts and parts[0].dt.tz != times.dt.tz):
            break
        parts.append(times.dropna())
        left = left[times.isna()]
    if not parts:
        return pd.DatetimeIndex([pd.NaT] * len(texts))
    return pd.DatetimeIndex(pd.concat(parts).reindex(texts.index) + days_later)


def _form(text: str, day_first: bool) -> str | None:
    """The format of ``strptime``, unless it needs the other order of day and month."""
    # pandas finds the format of a twelve-hour clock only in the morning.
    morning = re.sub(r"\d\d?(:[\d:]+ ?)[ap]m", r"11\1AM", text, flags=re.I)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about that order
        form = guess_datetime_format(morning, dayfirst=day_first)
    return None if form and "%m" in form and (form.find("%d") < form.find("%m")) != day_first else form


def _refuse(texts: pd.Series, is_wrong: Any, at: Place, problem: str) -> None:
    if np.any(is_wrong):
        row = int(np.argmax(is_wrong))
        raise InvalidFile(f"{at(row)}: {texts[row]!r} {problem}")
