"""pandapower's readers import the modules and call the classes that a file names. This looks at those names first."""

from __future__ import annotations

import importlib
import json
import re
from enum import Enum
from typing import Any

from pandapower.io_utils import JSONSerializableClass

from pandapower_vfb._errors import InvalidFile

_DATA = {
    "pandapower.auxiliary": "pandapowerNet",
    "pandas": r"DataFrame|Series|\w*Index",
    "pandas.core.frame": "DataFrame",
    "pandas.core.series": "Series",
    "numpy": r"array|bool_?|u?int(\d*|c)|u?longlong|float\d+",
    "builtins": "complex|tuple|set|frozenset",
    "networkx": "MultiGraph",
    "shapely": "Point|LineString|Polygon",
    "geopandas.geodataframe": "GeoDataFrame",
}
_CONTROL_MODULES = r"pandapower\.(control|protection|timeseries)(\.[a-zA-Z]\w*)+"
# Any other key would become an argument of the class, or of pandas.read_json.
_KEYS = {
    *("_module", "_class", "_object", "dtype", "orient", "typ", "crs", "columns"),
    *("is_multiindex", "is_multicolumn", "index_name", "index_names", "column_name", "column_names"),
}


def refuse_foreign_objects(content: Any) -> None:
    """Accept only plain data and pandapower's own controllers, at any depth, also in JSON inside strings."""
    pending = [content]
    while pending:
        value = pending.pop()
        if isinstance(value, list):
            pending += value
        elif isinstance(value, dict):
            _check(value)
            pending += value.values()
        elif isinstance(value, str) and "{" in value:
            pending.append(_parsed(value))


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return None


def _check(entry: dict[str, Any]) -> None:
    # pandas has a JSON parser of its own, which may drop such characters and so see other keys than these.
    if any(re.search("[\0\ud800-\udfff]", key) for key in entry):
        raise InvalidFile("it has a key that is not valid text")
    if not ("_module" in entry and "_class" in entry):
        return
    module, name, content = str(entry["_module"]), str(entry["_class"]), entry.get("_object")
    is_data = module in _DATA and re.fullmatch(_DATA[module], name)
    if not (is_data or _is_pandapowers(module, name)):
        named = f"the function {module}.{content}" if name == "function" else f"the class {module}.{name}"
        raise InvalidFile(
            f"it names {named}, and loading that could run code. If you trust the file, load it in Python."
        )
    if "_object" in entry and (unknown := sorted(set(entry) - _KEYS)):
        raise InvalidFile(f"its {name} has the unknown entry {unknown[0]!r}")
    # pandas would take other text for the path or address of a further file.
    if name in ("DataFrame", "Series") and not (isinstance(content, str) and isinstance(_parsed(content), dict | list)):
        raise InvalidFile(f"it has a {name} whose content is not valid JSON")


def _is_pandapowers(module: str, name: str) -> bool:
    if not re.fullmatch(_CONTROL_MODULES, module):
        return False
    try:
        found = getattr(importlib.import_module(module), name, None)
    except ImportError:
        return False
    is_storable = isinstance(found, type) and issubclass(found, JSONSerializableClass | Enum)
    return is_storable and found.__module__.startswith("pandapower.")
