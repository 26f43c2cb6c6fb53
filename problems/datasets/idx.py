"""The IDX format: two zero bytes, a type, a number of axes, their big-endian sizes, the values."""

import math
import struct
from pathlib import Path

import numpy as np

from lmrun import checks
from lmrun.errors import InputError

from .archives import read_file

_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_LONGEST_HEADER = 4 + 4 * 255


def _header(name: object, content: bytes) -> tuple[np.dtype, tuple[int, ...], int]:
    """The type, the shape, and the length in bytes that the whole file must have."""
    if len(content) < 4 or content[:2] != b"\0\0" or content[2] not in _TYPES:
        raise InputError(f"{name} is not an IDX file: it starts with {content[:4]!r}.")
    axes = content[3]
    if not 1 <= axes <= 8 or len(content) < 4 + 4 * axes:
        raise InputError(f"{name} has a broken IDX header.")
    dtype, shape = np.dtype(_TYPES[content[2]]), struct.unpack_from(f">{axes}I", content, 4)
    if 0 in shape:
        raise InputError(f"{name} is empty: its header gives the shape {shape}.")
    return dtype, shape, 4 + 4 * axes + math.prod(shape) * dtype.itemsize


def parse(name: object, content: bytes) -> np.ndarray:
    dtype, shape, length = _header(name, content)
    if len(content) != length:
        raise InputError(
            f"{name} has {len(content):,} bytes, but its header's shape {shape} needs {length:,}."
        )
    return np.frombuffer(content, dtype, offset=4 + 4 * len(shape)).reshape(shape)


def read(path: Path) -> bytes:
    """The content of an IDX file, unless its header claims more than memory holds."""
    _, shape, length = _header(path, read_file(path, at_most=_LONGEST_HEADER))
    checks.require_memory(f"{path}, whose header claims the shape {shape},", length)
    return read_file(path)


def encode(values: np.ndarray) -> bytes:
    """Unsigned bytes as an IDX file."""
    header = struct.pack(f">HBB{values.ndim}I", 0, 0x08, values.ndim, *values.shape)
    return header + values.astype(np.uint8).tobytes()
