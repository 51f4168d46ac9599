"""Tells pandapower's own classes from those whose behaviour is not known."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any, TypeVar

HARMLESS = {"__init__", "__str__", "__repr__", "__doc__", "__module__", "__dict__", "__weakref__"}
Kind = TypeVar("Kind")


def behaves_as(thing: Any, kinds: Collection[type[Kind]]) -> type[Kind] | None:
    """The nearest of these classes that an object is an instance of, unless it overrides some of that one's methods."""
    classes = type(thing).__mro__
    kind = next((one for one in classes if one in kinds), None)
    if kind is None:
        return None
    members = [vars(thing), *(vars(one) for one in classes[: classes.index(kind)])]
    names = (
        name for own in members for name, member in own.items() if callable(member) or isinstance(member, property)
    )
    return None if any(name not in HARMLESS and hasattr(kind, name) for name in names) else kind
