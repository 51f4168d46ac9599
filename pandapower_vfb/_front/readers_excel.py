"""pandapower's Excel files, which people edit. What ``from_excel`` would misread is refused by sheet and cell."""

from __future__ import annotations

import zipfile
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandapower as pp
import pandas as pd

from pandapower_vfb._errors import InvalidFile
from pandapower_vfb._front.readers_guard import refuse_foreign_objects


def read_excel(path: Path) -> Any:
    if find_spec("openpyxl") is None:
        raise InvalidFile("this needs openpyxl. Install the files extra: pip install 'pandapower-vfb[files]'")
    if not zipfile.is_zipfile(path):
        raise InvalidFile("it is damaged, has a password, or is in Excel's old format. Save it as a plain .xlsx.")
    sheets = pd.read_excel(path, sheet_name=None, index_col=0, engine="openpyxl")
    refuse_foreign_objects([sheet.to_numpy(object).tolist() for sheet in sheets.values()])
    return pp.from_excel(str(path))
