"""How the kernel is compiled: once, for the one signature that its annotations give, and into a cache on disk.

``NUMBA_DISABLE_JIT=1`` runs the same source in Python, and ``NUMBA_BOUNDSCHECK=1`` checks every index.
"""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar, cast, get_type_hints

import numpy as np
from numba import config, njit, types
from numba.core import cgutils
from numba.core.caching import FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.experimental import structref
from numba.extending import NativeValue, box, unbox
from numba.np.numpy_support import as_dtype

Vector = Annotated[np.ndarray, types.float64[::1]]
Matrix = Annotated[np.ndarray, types.float64[:, ::1]]
Phasors = Annotated[np.ndarray, types.complex128[::1]]
PhasorRows = Annotated[np.ndarray, types.complex128[:, ::1]]
Integers = Annotated[np.ndarray, types.int64[::1]]
IntegerRows = Annotated[np.ndarray, types.int64[:, ::1]]
Indices = Annotated[np.ndarray, types.uint32[::1]]
"""Without a sign, so that the hot loops need no test for a negative index."""
Flags = Annotated[np.ndarray, types.boolean[::1]]

Function = TypeVar("Function", bound=Callable[..., Any])
COMPILING = "pandapower_vfb: compiling the solver. This takes about half a minute, once after installing."
NO_CACHE = " No folder can keep the result, so set NUMBA_CACHE_DIR to one that you can write to."
_SETTINGS = vars(config)
_POINTER = types.MemInfoPointer(types.voidptr)
_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_EXPORTED: list[_Dispatcher] = []


def compiled(function: Function) -> Function:
    """For a function that only the kernel calls. To call it from Python is an error."""
    return function if _SETTINGS["DISABLE_JIT"] else cast(Function, _Dispatcher(function, no_cpython_wrapper=True))


def inlined(function: Function) -> Function:
    """For a caller or a part of Newton's iteration. Each level of calls would optimize all code below it again."""
    return cast(Function, njit(function, inline="always"))


def exported(function: Function) -> Function:
    """For a function that Python calls too. It releases the GIL, and refuses arguments of other types."""
    if _SETTINGS["DISABLE_JIT"]:
        return function
    dispatcher = _Dispatcher(function, nogil=True)
    with suppress(RuntimeError):  # numba has found no folder that can be written to
        dispatcher._cache = _Cache(function)
    _EXPORTED.append(dispatcher)
    return cast(Function, dispatcher)


class _Dispatcher(CPUDispatcher):
    _cache: Any

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        flags = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True, "fastmath": {"contract"}}
        super().__init__(function, locals={}, targetoptions=flags | options)

    def compile(self, _: Any = None) -> Any:
        """Whatever the caller's types are, so that no function is compiled twice."""
        with global_compiler_lock:
            if not self.overloads:
                hints = get_type_hints(self.py_func, include_extras=True)
                super().compile(tuple(_numba_type(hint) for name, hint in hints.items() if name != "return"))
                self.disable_compile()
            return cast(Any, next(iter(self.overloads.values()))).entry_point

    def _compile_for_args(self, *_: Any) -> Any:
        if self not in _EXPORTED:
            raise TypeError(f"{self.py_func.__name__} is not exported")
        _load()
        return self


class _Cache(FunctionCache):
    """numba watches only a function's own file, though the functions that it calls are compiled into it."""

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _fingerprint()

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := super().load_overload(signature, context)) is None:
            _announce("")
        return found


@cache
def _fingerprint() -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    return hashlib.sha256(sources).hexdigest() + str(_SETTINGS["BOUNDSCHECK"])


@cache
def _announce(advice: str) -> None:
    print(COMPILING + advice, file=sys.stderr, flush=True)


def _load() -> None:
    """All at once, so that no later call stops to compile."""
    with global_compiler_lock:
        for dispatcher in _EXPORTED:
            if not isinstance(dispatcher._cache, _Cache):
                _announce(NO_CACHE)
            if not dispatcher.overloads:
                dispatcher.compile()


def _numba_type(hint: Any) -> Any:
    return _SCALARS.get(hint) or getattr(hint, "_numba_type_", None) or hint.__metadata__[0]


@structref.register
class _StructType(types.StructRef):
    def __init__(self, fields: Any) -> None:
        super().__init__(fields)
        self.name = f"struct({' '.join(self.field_dict)})"  # numba's own name would spell out every nested type


class Struct:
    """The base of dataclasses that the kernel takes as one pointer. An array for each argument costs far more.

    The kernel shares the arrays, so they must have their exact types. Of a number it has a copy of its own.
    """

    _numba_type_: ClassVar[Any]
    _pack: ClassVar[Any]

    def __init_subclass__(cls) -> None:
        hints = get_type_hints(cls, include_extras=True)
        fields = {name: _numba_type(hint) for name, hint in hints.items() if not name.startswith("_")}
        cls._numba_type_ = _StructType(tuple(fields.items()))
        structref.define_constructor(cls, _StructType, list(fields))

        def pack(values):  # type: ignore[no-untyped-def]
            return cls(*values)

        pack.__qualname__ = f"pack_{cls.__name__}"
        pack.__annotations__ = {"values": Annotated[tuple, types.Tuple(tuple(fields.values()))]}
        cls._pack = staticmethod(exported(pack))

    @cached_property
    def _meminfo(self) -> Any:
        """numba reads this to pass the struct."""
        kind: Any = type(self)
        values = []
        for name, dtype, dimensions in _array_fields(kind):
            values.append(value := getattr(self, name))
            if dtype is not None and not (
                value.dtype == dtype and value.ndim == dimensions and value.flags.c_contiguous
            ):
                raise TypeError(f"{kind.__name__}.{name} must be a contiguous {dimensions}-D array of {dtype}")
        return _packer(kind)(tuple(values))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_meminfo"}


@cache
def _packer(kind: type[Struct]) -> Callable[..., Any]:
    """Past the dispatcher, which takes far longer to find the types of a tuple that holds a struct."""
    _load()
    return kind._pack.compile()


@cache
def _array_fields(kind: type[Struct]) -> list[tuple[str, Any, int]]:
    return [
        (name, as_dtype(own.dtype), own.ndim) if isinstance(own, types.Array) else (name, None, 0)
        for name, own in kind._numba_type_.field_dict.items()
    ]


@box(_StructType)
def _box(kind: Any, struct: Any, c: Any) -> Any:
    return c.box(_POINTER, cgutils.create_struct_proxy(kind)(c.context, c.builder, struct).meminfo)


@unbox(_StructType)
def _unbox(kind: Any, given: Any, c: Any) -> Any:
    """numba's own version crashes if reading ``_meminfo`` raises, as it does on a wrong array or on Ctrl-C."""
    pointer = c.pyapi.object_getattr_string(given, "_meminfo")
    struct, has_failed = cgutils.create_struct_proxy(kind)(c.context, c.builder), cgutils.is_null(c.builder, pointer)
    with c.builder.if_then(c.builder.not_(has_failed)):
        struct.meminfo = c.unbox(_POINTER, pointer).value
        c.pyapi.decref(pointer)
    return NativeValue(struct._getvalue(), is_error=has_failed)
