"""A table's time steps, from the columns that tell them. What has two readings is refused."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from pandapower_vfb._adapter.simbench_profiles import in_zone
from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._io.spelling import Place, Spelling, is_number

_MONTH = r"(?!day)[^\W\d]{3,}\.?"
_DATE = rf"\d{{4}}[-./]\d\d?[-./]\d\d?|\d{{1,4}}[-./ ]+(?:\d\d?|{_MONTH})[-./ ]+\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}"
_CLOCK, _SPAN = r"\d\d?:\d\d", r"\d+ days? "
_OFFSETS = {r"(UTC|GMT)(?=[-+])|[()]": "", "UTC|GMT": "Z", "CET|MEZ": "+01:00", "CEST|MESZ": "+02:00"}
_ZONE = f"({'|'.join(list(_OFFSETS)[1:])})$"
_PARTS = {"jahr": "year", "monat": "month", "tag": "day", "stunde": "hour", "hour ending": "hour", "datum": "date"}
_HEADING = rf"{'|'.join([*_PARTS, *_PARTS.values()])}|minute|period|from|to|start|end|von|bis"
_END = rf"(\s+(-|to|bis)\s+|\s*\u2013|(?<=:\d\d)-(?={_CLOCK}:|{_DATE})|(?:(?<=:\d\d)|(?<=Z))/).*"
_UTC = r"(?i)(?<![a-z])(utc|gmt)(?![a-z]| ?[-+] ?\d)"


def is_date(cell: object) -> bool:
    return bool(re.match(_DATE, str(cell)))


def tells_time(heading: str, cell: object) -> bool:
    return bool(re.match(rf"{_DATE}|{_CLOCK}|{_SPAN}|{_ZONE}", str(cell)) or re.fullmatch(_HEADING, heading, re.I))


def steps_of(columns: list[pd.Series], titles: str, at: Place, spelling: Spelling) -> pd.Index:
    """Times, spans, numbers or names, as the first row has. Each column is text, and is named by its heading."""
    texts = _joined([_without_serials(column) for column in columns], titles, at)
    _refuse(texts, texts == "", at, "is no time step. Every row needs one in its first column")
    if is_date(texts[0]):
        steps = _times(texts, at, spelling)
    elif re.match(_SPAN, texts[0]):
        steps = pd.Index(pd.to_timedelta(texts.where(texts.str.match(_SPAN)), errors="coerce"))
    elif is_number(texts[0]):
        steps = pd.Index(numbers if ((numbers := _numbers(texts)) % 1 != 0).any() else numbers.astype(int))
    else:
        steps = pd.Index(texts.mask(texts.str.fullmatch("(?i)(grand )?total|sum|summe|gesamt|mean|average|mittelwert")))
    _refuse(texts, steps.isna(), at, f"is no time step, as {texts[0]!r} is. Remove that row")
    is_local = isinstance(steps, pd.DatetimeIndex) and steps.tz is None
    advice = ". If the clocks were put back, give --time-zone, such as Europe/Berlin" * is_local
    _refuse(texts, steps.duplicated(), at, f"is there a second time{advice}")
    return steps.rename(None)


def _numbers(texts: pd.Series) -> pd.Series:
    return pd.to_numeric(texts.str.replace(",", "."), errors="coerce").replace([np.inf, -np.inf], np.nan)


def _without_serials(texts: pd.Series) -> pd.Series:
    """The texts with a spreadsheet's day counts from 1900 as dates. Whole numbers stay, unless headed as dates."""
    if not (is_number(texts[0]) and (days := _numbers(texts)).between(30_000, 60_000).all()):
        return texts
    if not ((days % 1).any() or re.search(r"(?i)dat(e|um)|\b(day|tag)\b", texts.name)):
        return texts
    times = pd.to_datetime(days, unit="D", origin="1899-12-30")
    return times.dt.round("min" if times.dt.round("min").nunique() == times.nunique() else "s").astype(str)


def _joined(columns: list[pd.Series], titles: str, at: Place) -> pd.Series:
    """One text for each row: the first date that tells its zone, or else the first, with its time of day."""
    parts = {_PARTS.get(name := one.name.lower(), name): one for one in columns}
    dates = [one for one in columns if is_date(one[0])]
    if not dates and {"year", "month", "day"} <= parts.keys():
        dates = [(parts["year"].str.zfill(4) + "-" + parts["month"] + "-" + parts["day"]).rename("year")]
    if not dates:
        return columns[0]
    texts = max(dates, key=lambda one: bool(re.search(_UTC, one.name) or re.search(r":\d\d ?(Z|\+|UTC)", one[0])))
    start = next((place for place, one in enumerate(columns) if one is texts), 0)
    clock, zone = ([one for one in columns[start:] + columns if re.match(kind, one[0])] for kind in (_CLOCK, _ZONE))
    name, days = texts.name, texts.str.replace(r"[ T]00:00(:00)?$", "", regex=True)
    if not days.str.contains(":").any():
        if clock:
            texts, name = days + " " + clock[0], f"{name} {clock[0].name}"
        elif "hour" in parts:
            texts = days + " " + parts["hour"] + ":" + (parts["minute"].str.zfill(2) if "minute" in parts else "00")
        elif "period" in parts:
            periods = _numbers(parts["period"]).fillna(0).astype(int)
            if (count := periods.max()) not in (24, 48, 96, 288) or periods.min() != 1:
                raise InvalidFile(f"{at(0)}: the periods are not a day's, counted from 1. Give times of day instead.")
            texts = days + pd.to_datetime((periods - 1) * (1440 // count), unit="m").dt.strftime(" %H:%M")
    # 08:00-09:00 may be an interval or have an offset. A file has at most two offsets.
    ends = texts.str.extract(rf" {_CLOCK}-({_CLOCK})$")[0]
    texts = texts.str.replace(r"-[\d:]+$" if ends.nunique() >= min(3, len(ends)) else _END, "", regex=True)
    is_utc = re.search(_UTC, name) or re.search(rf"(?i)\b{re.escape(name or 'times?')} in UTC(?! ?[-+])", titles)
    return texts + " " + zone[0] if zone else texts.rename("UTC" if is_utc else None)


def _times(texts: pd.Series, at: Place, spelling: Spelling) -> pd.DatetimeIndex:
    form = rf"^({_DATE})[T, ]*(\d\d?(?::\d\d){{1,2}}(?:\.\d+)?(?: ?(?i:[ap]m))?)? ?(Z|[-+]\d\d?:?\d*)?$"
    days, clocks, offsets = (cells for _, cells in texts.replace(_OFFSETS, regex=True).str.extract(form).items())
    clocks, offsets = clocks.fillna("00:00"), offsets.fillna("Z" if texts.name == "UTC" else "")
    orders = [True] if re.match(r"\d+\.", texts[0]) else [True, False]  # a date with points has its day first
    readings = [_days(days, one) for one in (orders if spelling.day_first is None else [spelling.day_first])]
    best = min(readings, key=lambda one: one.isna().sum())
    stamps = best.dt.strftime("%Y-%m-%d ") + clocks.str.replace("^24:00", "00:00", regex=True) + offsets
    times = pd.DatetimeIndex(pd.to_datetime(stamps, format="mixed", errors="coerce", utc=True))
    times += pd.to_timedelta(clocks.str.startswith("24:00").to_numpy(int), "D")
    is_odd = times.isna() | ((offsets == "") != (offsets[0] == ""))
    _refuse(texts, is_odd, at, f"is not a date and time that can be read like {texts[0]!r}")
    for other in (other for other in readings if not other.hasnans):
        _refuse(texts, other != best, at, "may have the day or the month first. Give --day-first or --no-day-first")
    zone = spelling.time_zone
    times = times.tz_convert(zone or "UTC") if offsets[0] else in_zone(times.tz_localize(None), zone)
    _refuse(texts, times.isna(), at, f"does not exist in {zone}, where the clocks were put forward")
    return times


def _days(texts: pd.Series, day_first: bool) -> pd.Series:
    """The dates, or NaT where day and month are not in the given order. The parser alone would swap them."""
    lead = texts.astype(str).str.extract(r"^(\d\d?)\W+\d")[0].astype(float)
    days = pd.to_datetime(texts, format="mixed", dayfirst=day_first and pd.notna(lead[0]), errors="coerce")
    return days.where((lead.isna() & pd.isna(lead[0])) | (lead == (days.dt.day if day_first else days.dt.month)))


def _refuse(texts: pd.Series, is_wrong: pd.Series | np.ndarray, at: Place, problem: str) -> None:
    if len(rows := np.flatnonzero(is_wrong)):
        raise InvalidFile(f"{at(rows[0])}: {texts[rows[0]]!r} {problem}")
