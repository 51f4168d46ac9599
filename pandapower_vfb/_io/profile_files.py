"""What ``--profiles`` and ``--profile`` stand for: tables in CSV files and workbooks, or a SimBench grid's own."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pandapower_vfb._adapter.profiles import CARRIED, COLUMNS, FLAGS, FOR_ALL_ROWS
from pandapower_vfb._adapter.simbench_profiles import plant_shares
from pandapower_vfb._errors import InvalidArgument, InvalidFile
from pandapower_vfb._io.sheets import Row, Sheet, sheets_of
from pandapower_vfb._io.spelling import Spelling, is_number
from pandapower_vfb._io.time_tables import time_table

Key = tuple[str, str]
PLANT_SHEET = "plant"
_ELEMENT, _COLUMN = ("|".join(dict.fromkeys(names)) for names in zip(*COLUMNS, strict=True))
_KEY = re.compile(rf"(?P<element>{_ELEMENT})[ ._-]+(?P<column>{_COLUMN.replace('_', '[ _-]')})(?![^\W_])", re.I)
_NO_TABLE = "it has no table of numbers with a header, and with the time steps in its first column"
_UNITS = {"mw": "mw", "mvar": "mvar", "pu": r"p\.?u\.?", "ka": "ka", "percent": "%"}
"""By the ending of a column's name, how a heading may give its unit."""
# A unit after a number, as in "the park of 500 kW", says nothing about the values.
_OTHER_UNIT = re.compile(r"(?:\bin |[\[(])(W|var|kV)\b|(?<![\w.])(?<!\d )(kW|kvar|[kM](?:W|var)h)\b", re.I)
_AMPERES = re.compile(r"(?:\bin |[\[(])(A|[Aa]mp(?:ere)?s?)\b")
_NO_SHARE = re.compile(r"(?<![^\W_])(?<!\d )([kM]Wh?|(?<=[\[(])W|%|percent)(?![a-z])", re.I)
_ALL = "all"
"""The heading, and the label, of a curve for every row."""


def profiles_from(words: Sequence[str], net: Any, spelling: Spelling) -> str | dict[Key, pd.DataFrame | pd.Series]:
    """The option ``profiles``. A word is FILE, ELEMENT.COLUMN=FILE, or the name of profiles that the net carries."""
    if own := [word for word in words if word in CARRIED]:
        if len(words) > 1:
            raise InvalidArgument(f"--profiles {own[0]} cannot be combined with other profiles")
        return own[0]
    columns: dict
    rows, columns = _RowsByHeading(net), {}
    for key, path, heading in map(file_of_profiles, words):
        with _reading(path):
            for table, label, values in _columns(path, key, heading, rows, spelling):
                if columns.setdefault(table, {}).setdefault(label, values) is not values:
                    raise InvalidFile(f"it gives a second profile of {table[1]} for {table[0]} {label}")
    for key, by_label in columns.items():
        first, *others = by_label.items()
        for label, values in others:
            if values.index is not first[1].index and len(odd := values.index.symmetric_difference(first[1].index)):
                raise InvalidFile(f"--profiles: of {key[0]} {first[0]} and {label}, only one has time step {odd[0]}")
    return {key: _table(by_label, net[key[0]].index) for key, by_label in columns.items()}


def _table(by_label: dict[Any, pd.Series], labels: pd.Index) -> pd.DataFrame | pd.Series:
    """One column's curves as a table, or as one Series for all rows. A row's own curve overrides the common one."""
    if (curve := by_label.pop(_ALL, None)) is None:
        return pd.concat(by_label, axis=1)
    return pd.concat(dict.fromkeys(labels, curve) | by_label, axis=1) if by_label else curve


def file_of_profiles(word: str) -> tuple[Key | None, Path, str | None]:
    """The key, the file and the heading of a word such as ``load.scaling=FILE:HEADING``; None for what it omits."""
    name, equals, path = word.partition("=")
    if not equals or os.path.exists(word):
        return None, Path(word), None
    if not (found := _KEY.fullmatch(name)):
        raise InvalidArgument(f"--profiles {word}: {name!r} is not a table and a column, such as load.p_mw")
    key = _key(found)
    return (key, *file_of_plant(path)) if key in FOR_ALL_ROWS else (key, Path(path), None)


def plant_profile_from(word: str, net: Any, spelling: Spelling) -> pd.Series:
    """A plant's shares. The word is FILE, FILE:HEADING, or one of a SimBench grid's names for them."""
    if word in (own := plant_shares(net)):
        return own[word]
    path, heading = file_of_plant(word)
    if own and not path.exists():
        raise InvalidArgument(f"--profile {word} is neither a file nor one of the grid's profiles: {', '.join(own)}")
    with _reading(path):
        return _curve(path, heading, spelling)


def _curve(path: Path, heading: str | None, spelling: Spelling) -> pd.Series:
    """The shares under a heading, or else the only ones. Sheets that are named after a table do not count."""
    sheets = {}
    for sheet in (sheet for sheet in sheets_of(path) if not _KEY.fullmatch(_plain(sheet.name or ""))):
        sheets[_plain(sheet.name or "")] = sheet, *time_table(sheet, spelling, lambda text: _plain(text) == heading)
    chosen = [sheets[PLANT_SHEET]] if PLANT_SHEET in sheets else sheets.values()
    columns = [(sheet, titles, column) for sheet, table, titles in chosen for _, column in table.items()]
    if not columns:
        raise InvalidFile(_NO_TABLE)
    fitting = [one for one in columns if heading in (None, _plain(one[2].name))]
    if len(fitting) != 1:
        names = [column.name for *_, column in columns]
        listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        raise InvalidFile(f"its columns are {listed}. Name one that is there once, as in {path}:{names[0]}")
    return _checked(*fitting[0], is_share=True)


def _checked(
    sheet: Sheet, titles: Sequence[Row], values: pd.Series, is_share: bool, is_current: bool = False
) -> pd.Series:
    """Refuse values in another unit. Shares are often published as the kW of a plant of 1 kW, and those are fine."""
    if is_share and values.abs().max() <= 1:
        return values
    texts = {sheet.at(row.number): " ".join(map(str, row.cells)) for row in titles}
    wanted, other_unit = ("in kA", _AMPERES) if is_current else ("in MW, Mvar or p.u.", _OTHER_UNIT)
    if is_share:
        texts[f"the heading {values.name!r}"] = values.name
        wanted = f"shares such as 0.8, and they reach {values.abs().max():g}"
    for place, text in texts.items():
        if unit := (_NO_SHARE if is_share else other_unit).search(text):
            raise InvalidFile(f"{place} speaks of {unit[unit.lastindex or 0]}, but values must be {wanted}")
    return values


def file_of_plant(word: str) -> tuple[Path, str | None]:
    path, _, heading = word.rpartition(":")
    return (Path(path), _plain(heading)) if os.path.isfile(path) else (Path(word), None)


def _columns(
    path: Path, stated: Key | None, curve: str | None, rows: _RowsByHeading, spelling: Spelling
) -> Iterator[tuple[Key, Any, pd.Series]]:
    if stated and curve:
        yield stated, _ALL, _curve(path, curve, spelling)
        return
    is_empty = True
    for sheet in sheets_of(path):
        if _plain(sheet.name or "") == PLANT_SHEET:
            continue
        # pandapower's OutputWriter has a folder for each table, with a file for each column.
        names = (sheet.name or "", path.stem, f"{path.absolute().parent.name}.{path.stem}")
        key = stated or next((key for name in names if (key := _key_in(name))), None)
        table, titles = time_table(sheet, spelling, partial(rows.knows, key=key), partial(rows.is_flag, key=key))
        for heading, values in table.items():
            try:
                own, label = rows.find(heading, key)
            except InvalidFile as error:
                raise InvalidFile(f"sheet {sheet.name!r}: {error}" if sheet.name else str(error)) from None
            yield own, label, _checked(sheet, titles, values, own in FOR_ALL_ROWS, own[1].endswith("_ka"))
            is_empty = False
    if is_empty:
        raise InvalidFile(_NO_TABLE)


class _RowsByHeading:
    """The rows of a net's tables by the headings that stand for them: a label or a name, perhaps after the table."""

    def __init__(self, net: Any) -> None:
        self._labels: dict[tuple[str, str], set[int]] = {}
        for element in {element for element, _ in COLUMNS}:
            for label, name in net[element]["name"].items():
                # A name that is a number may be another row's label, and the label wins.
                for text in (str(label), *([] if pd.isna(name) or is_number(str(name)) else [_plain(str(name))])):
                    self._labels.setdefault((element, text), set()).add(label)

    def knows(self, heading: str, key: Key | None) -> bool:
        try:
            return bool(self.find(heading, key))
        except InvalidFile:
            return False

    def is_flag(self, heading: str, key: Key | None) -> bool:
        return self.knows(heading, key) and self.find(heading, key)[0] in FLAGS

    def find(self, heading: str, key: Key | None) -> tuple[Key, Any]:
        text = _plain(heading)
        if found := _KEY.match(text):
            key, text = _key(found), text[found.end() :].lstrip(" ._:")
        if key is None:
            raise InvalidFile(
                f"nothing says what the column {heading!r} holds. Name the file or the sheet after its table and "
                "column, such as load.p_mw, or give load.p_mw=FILE, or use headings such as load.p_mw.3."
            )
        element, unit = key[0], _UNITS.get(key[1].split("_")[-1], "-")
        bare = re.sub(rf" ?[\[(]{unit}[\])]$", "", text)
        spellings = (text, bare, re.sub(rf"^{element}[ ._:]?(?=\d+$)", "", bare), re.sub(r"[.,]0+$", "", bare))
        labels = next((self._labels[element, one] for one in spellings if (element, one) in self._labels), set())
        if not labels and key in FOR_ALL_ROWS and (bare in (_ALL, "scaling") or (found and not bare)):
            return key, _ALL
        if not labels:
            advice = f". One curve for all rows is given as {element}.scaling=FILE:HEADING" * (
                (element, "scaling") in FOR_ALL_ROWS
            )
            raise InvalidFile(f"the heading {heading!r} is neither a label nor a name in net.{element}{advice}")
        if len(labels) > 1:
            raise InvalidFile(f"{heading!r} is the name of {len(labels)} rows of net.{element}. Use their labels.")
        return key, next(iter(labels))


def _key_in(name: str) -> Key | None:
    """The table and column within a name such as ``2024 load.p_mw`` or ``res_load.p_mw``, or None."""
    found = re.search(rf"(?<![a-z]){_KEY.pattern}", name, re.I)
    return _key(found) if found else None


def _key(found: re.Match[str]) -> Key:
    return found["element"].lower(), re.sub("[ -]", "_", found["column"].lower())


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split()).casefold()


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InvalidFile(f"Cannot read {path}: {error.strerror or error}") from error
    except (InvalidFile, csv.Error) as error:
        raise InvalidFile(f"Cannot read {path}: {error}") from error
