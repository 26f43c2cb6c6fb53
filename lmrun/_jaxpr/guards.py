"""Guards: everything that a Python function can read, as a value that can be compared.

Tracing a small model takes several times as long as fitting it. It can be skipped only if it would
give the same program again, which it must if the function's code, the globals that it names, its
closure and all that these lead to are as they were. Whatever cannot be vouched for, such as an
iterator, a random generator, a file or another library's code, leaves the function without a
guard, and it is then traced at every solve.
"""

import builtins
import dis
import sys
from abc import ABCMeta
from collections import namedtuple
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from .._support.argument_trees import is_data
from .._support.cache import Kind, Same, cached
from .._support.shortcuts import falling_back, is_plain
from ..pytrees import is_tracer

#: A guard must be much quicker than a trace, and small enough to keep.
_MAX_OBJECTS, _MAX_DEPTH, _MAX_BYTES = 2000, 40, 1_000_000
_ATOMS = {type(None), bool, int, str, bytes, range, type(...)}
_PURE_BUILTINS = "abs all any bool complex dict divmod enumerate filter float int isinstance len"
_PURE_BUILTINS += " list map max min pow range reversed round slice sorted sum tuple zip"
_PURE_BUILTINS += " Exception RuntimeError TypeError ValueError AssertionError"
_PURE = {id(getattr(builtins, name)) for name in _PURE_BUILTINS.split()}
_PURE |= {
    id(partial),
    id(jax.Array),
    id(jax.numpy.r_),
    id(jax.numpy.c_),
    id(np.r_),
    id(np.c_),
    id(np.s_),
}
#: The results of these libraries' functions follow from the arguments, with the exceptions below.
_LIBRARIES = ("jax", "math", "numpy")
_IMPURE_MODULES = ("numpy.random", "numpy.ctypeslib", "jax._src.config", "jax._src.debugging")
_IMPURE_NAMES = ("load", "from", "genfromtxt", "memmap", "datetime", "empty", "get", "DataSource")
#: What Python puts into a class, and what a model does not compute with once an object exists.
_CLASS_MACHINERY = {"_abc_impl"} | {
    f"__{name}__"
    for name in "abstractmethods annotate_func annotations annotations_cache dataclass_fields "
    "dataclass_params dict doc firstlineno init match_args module orig_bases parameters repr "
    "static_attributes weakref".split()
}
_MADE_BY_DATACLASS = {"__delattr__", "__eq__", "__hash__", "__replace__", "__setattr__"}
_NAMED_TUPLE = _CLASS_MACHINERY | {*vars(namedtuple("Empty", ""))}
#: The settings of JAX that change what a function is traced to.
_SETTINGS = "enable_x64 default_matmul_precision numpy_dtype_promotion numpy_rank_promotion"
_SETTINGS += " default_prng_impl threefry_partitionable disable_jit"
_SETTING_NAMES = [f"jax_{name}" for name in _SETTINGS.split()]
_IMMUTABLE_TYPE = 1 << 8
_JITTED = type(jax.jit(abs))


class _Unknown(Exception):
    """Something may have changed without the guard showing it."""


def guard_of(value: Any, args: Sequence[Any] = ()) -> Hashable | None:
    """Of `value` and all that it leads to, and of `args` apart from the values of their data."""
    if is_plain():
        return None
    reader = _Reader()
    with falling_back("the guard"), suppress(_Unknown):
        settings = tuple([getattr(jax.config, name, None) for name in _SETTING_NAMES])
        return reader.read(value), reader.read_argument(tuple(args)), settings
    return None


class _Reader:
    def __init__(self) -> None:
        self.objects = self.bytes = self.depth = 0
        self.functions: dict[int, int] = {}

    def read_argument(self, value: Any) -> Any:
        if is_data(value) and not is_tracer(value):
            is_weak = getattr(value, "weak_type", None)
            return type(value), getattr(value, "dtype", None), getattr(value, "shape", ()), is_weak
        if type(value) is dict:
            return dict, self.read(tuple(value)), tuple(map(self.read_argument, value.values()))
        if type(value) in (tuple, list) or _is_named_tuple(value):
            return self._sequence_class(type(value)), tuple(map(self.read_argument, value))
        return self.read(value)

    def read(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return kind, value
        if kind is float or kind is complex:
            return repr(value)  # which tells 0.0 from −0.0, and finds a NaN equal to itself
        self.objects, self.depth = self.objects + 1, self.depth + 1
        if self.objects > _MAX_OBJECTS or self.depth > _MAX_DEPTH:
            raise _Unknown
        contents = self._contents(value, kind)
        self.depth -= 1
        return contents

    def _contents(self, value: Any, kind: type) -> Any:
        if kind is tuple or kind is list:
            if len(value) > _MAX_OBJECTS:
                raise _Unknown
            return kind, *[None if entry is None else self.read(entry) for entry in value]
        if kind is np.ndarray or isinstance(value, np.generic):
            return kind, value.dtype, self._counted(value).shape, value.tobytes()
        if _is_our_class(kind):
            return kind, *[(name, self.read(entry)) for name, entry in vars(value).items()]
        if kind is dict:
            return kind, self.read(tuple(value)), self.read(tuple(value.values()))
        if id(value) in _PURE or _is_library_function(value) or isinstance(value, np.dtype):
            return Same(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return kind, self.read(value.__func__), self.read(value.__self__)
        if kind is partial:
            return kind, self.read((value.func, value.args, value.keywords, vars(value)))
        if kind is _JITTED and hasattr(value, "__wrapped__"):
            return Same(value), self.read(value.__wrapped__)
        if kind is staticmethod or kind is property:
            return kind, self.read(value.fget if kind is property else value.__func__)
        if kind is slice:
            return kind, self.read((value.start, value.stop, value.step))
        if isinstance(value, jax.Array) and not is_tracer(value):
            return Same(self._counted(value))
        if isinstance(value, type):
            return self._sequence_class(value)
        if _is_named_tuple(value):
            return self._sequence_class(kind), self.read(tuple(value))
        return self._class(kind), self.read(vars(value))

    def _counted(self, array: Any) -> Any:
        self.bytes += array.nbytes
        if self.bytes > _MAX_BYTES or getattr(array.dtype, "hasobject", False):
            raise _Unknown
        return array

    def _function(self, function: FunctionType) -> Any:
        if id(function) in self.functions:  # recursion, or a helper that is used twice
            return FunctionType, self.functions[id(function)]
        self.functions[id(function)] = len(self.functions)
        code, seen = function.__code__, []
        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        try:
            for is_global, name, attributes in _names_read(code):
                if is_global:
                    scope = function.__globals__
                    value = scope[name] if name in scope else vars(builtins)[name]
                elif name in cells:
                    value = cells[name].cell_contents
                else:  # a local variable that an inner function shares
                    continue
                for attribute in attributes:
                    value = getattr(value, attribute) if isinstance(value, ModuleType) else value
                seen.append(self.read(value))
        except (KeyError, ValueError, AttributeError):  # a name that has no value yet
            raise _Unknown from None
        extras = function.__defaults__, function.__kwdefaults__, vars(function) or None
        return Same(code), tuple(seen), any(extras) and self.read(extras)

    def _sequence_class(self, kind: Any) -> Any:
        """A named tuple may have methods and properties of its own."""
        if kind is tuple or kind is list:
            return kind
        if kind.__bases__ != (tuple,):
            raise _Unknown
        own = {
            k: v for k, v in vars(kind).items() if k not in _NAMED_TUPLE and k not in kind._fields
        }
        return Same(kind), self.read(own)

    def _class(self, kind: type) -> Any:
        """Only a class that is written in Python keeps all its objects' state in `__dict__`."""
        if type(kind) not in (type, ABCMeta) or "__dict__" not in dir(kind):
            raise _Unknown
        parts = []
        for base in kind.__mro__[:-1]:
            if base.__flags__ & _IMMUTABLE_TYPE:  # written in C, such as `dict`
                raise _Unknown
            if not (_is_our_class(base) or base.__module__ in ("abc", "typing")):
                skipped = _CLASS_MACHINERY | (_MADE_BY_DATACLASS if is_dataclass(base) else set())
                members = {k: v for k, v in vars(base).items() if k not in skipped}
                parts.append(self.read(members))
        return Same(kind), tuple(parts)


def _is_named_tuple(value: Any) -> bool:
    return isinstance(value, tuple) and hasattr(value, "_fields")


@cached(Kind.NOTE)
def _is_our_class(kind: type) -> bool:
    """The built-in problems get no credit that a user's would not."""
    module = kind.__module__
    is_ours = module.startswith("lmrun.") and not module.startswith("lmrun.problems")
    return is_ours and not issubclass(kind, tuple | np.ndarray) and "__dict__" in dir(kind)


def _is_library_function(value: Any) -> bool:
    """It must be the library's own, and no wrapper that has only borrowed its name."""
    if not callable(value):
        return False
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if isinstance(value, np.ufunc | jax.numpy.ufunc):
        return any(getattr(library, str(name), None) is value for library in (np, jax.numpy))
    if not (isinstance(module, str) and isinstance(name, str)):
        return False
    if module.partition(".")[0] not in _LIBRARIES:
        return False
    is_own = getattr(sys.modules.get(module), name, None) is value
    is_pure = not (module.startswith(_IMPURE_MODULES) or name.startswith(_IMPURE_NAMES))
    return is_own and is_pure


@cached(Kind.NOTE)
def _names_read(code: CodeType) -> tuple[tuple[bool, str, tuple[str, ...]], ...]:
    """Each global and each shared variable that `code` loads, with the attributes taken of it."""
    return tuple(dict.fromkeys(_loads(code)))


def _loads(code: CodeType) -> Iterator[tuple[bool, str, tuple[str, ...]]]:
    instructions = [i for i in dis.get_instructions(code) if i.opname != "EXTENDED_ARG"]
    for place, instruction in enumerate(instructions):
        name = instruction.opname
        if name.startswith(("IMPORT", "LOAD_BUILD_CLASS", "LOAD_NAME", "STORE_GLOBAL")):
            raise _Unknown
        if name in ("LOAD_ATTR", "LOAD_METHOD") and instruction.argval.startswith("__"):
            raise _Unknown
        if name in ("LOAD_GLOBAL", "LOAD_DEREF"):
            attributes = []
            while instructions[place := place + 1].opname in ("LOAD_ATTR", "LOAD_METHOD"):
                attributes.append(instructions[place].argval)
            yield name == "LOAD_GLOBAL", instruction.argval, tuple(attributes)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _loads(constant)
