"""The text of a file, as editors, shells and spreadsheets write it."""

from __future__ import annotations

import charset_normalizer

from pandapower_vfb._errors import InvalidFile

_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def text_of(content: bytes) -> str:
    match = charset_normalizer.from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if match is None:
        raise InvalidFile("it is not text. Save it as UTF-8.")
    return str(match)
