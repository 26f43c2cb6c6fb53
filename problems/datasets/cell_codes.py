"""The distinct cells in some columns of regular delimited text. Importing this loads Numba."""

import numpy as np

from lmrun._support.numba_kernels import kernel

_IRREGULAR, _FULL = -1, -2
_FIRST_SLOTS = 2**19
#: Lines that are split before any is looked up. Then many look-ups can wait for memory at once.
_BLOCK = 2**14
_LINE_FEED, _RETURN, _QUOTE, _SPACE = b'\n\r" '
_MIXER = 0x5851F42D4C957F2D  # Knuth's multiplier


def cell_codes(
    body: memoryview, separator: bytes, width: int, places: list[int]
) -> list[tuple[list[bytes], np.ndarray]] | None:
    """For each of `places`, its distinct cells in order of appearance, and each line's among them.

    This is None unless every line has `width` cells and no quote.
    """
    text, slots = np.frombuffer(body, np.uint8), _FIRST_SLOTS
    roles = np.array([places.index(at) if at in places else -1 for at in range(width)])
    # Room for the shortest lines that can be valid. What is not filled takes no memory.
    codes = np.empty((len(places), len(text) // (width + len(places)) + 1), np.int32)
    while True:
        table = np.zeros((len(places), slots, 2), np.int64)
        spans = np.zeros((len(places), slots // 2, 2), np.int64)
        counts = np.zeros(len(places), np.int64)
        outcome = _scan(text, ord(separator), roles, table, spans, counts, codes)
        if outcome != _FULL:
            break
        slots *= 8
    if outcome == _IRREGULAR:
        return None
    cells = (
        [bytes(body[a:b]) for a, b in s[:n].tolist()] for s, n in zip(spans, counts, strict=True)
    )
    return list(zip(cells, codes[:, :outcome], strict=True))


def _scan(
    text: np.ndarray,
    separator: int,
    roles: np.ndarray,
    table: np.ndarray,
    spans: np.ndarray,
    counts: np.ndarray,
    codes: np.ndarray,
) -> int:
    """Fill `codes`, and return the number of lines."""
    at = line = 0
    cells = np.empty((len(codes), _BLOCK, 3), np.int64)
    while at < len(text):
        at, lines = _split(text, at, separator, roles, cells)
        if lines == _IRREGULAR or line + lines > codes.shape[1]:
            return _IRREGULAR
        for role in range(len(codes)):
            own = table[role], spans[role], codes[role, line : line + lines]
            counts[role] = _look_up(text, cells[role], counts[role], *own)
            if counts[role] == _FULL:
                return _FULL
        line += lines
    return line


@kernel
def _split(
    text: np.ndarray, at: int, separator: int, roles: np.ndarray, cells: np.ndarray
) -> tuple[int, int]:
    """Fill `cells` with the key, start and end of each. Return the next place, and the lines."""
    line, size = 0, len(text)
    is_special = np.zeros(256, np.bool_)
    for special in (separator, _LINE_FEED, _RETURN, _QUOTE):
        is_special[special] = True
    while at < size and line < cells.shape[1]:
        for place in range(len(roles)):
            start = at
            key = 0  # Up to 7 bytes are their own key. A longer cell has a negative hash.
            while at < size and not is_special[text[np.uint64(at)]]:  # unsigned: no wrapping
                key = key * 256 + text[np.uint64(at)]
                at += 1
            end, byte = at, np.int64(text[at]) if at < size else _LINE_FEED
            if byte == _RETURN and at + 1 < size and text[at + 1] == _LINE_FEED:
                at, byte = at + 1, _LINE_FEED
            at += 1
            if byte != (_LINE_FEED if place == len(roles) - 1 else separator):
                return at, _IRREGULAR
            if separator == _SPACE and end == start:  # a run of spaces is one separator
                return at, _IRREGULAR
            role = roles[place]
            if role < 0:
                continue
            if end - start > 7:
                for inside in range(start, end):
                    key = key * _MIXER + text[np.uint64(inside)]
                key |= -1 << 63
            cells[role, line, 0], cells[role, line, 1], cells[role, line, 2] = key, start, end
        line += 1
    return at, line


@kernel
def _look_up(
    text: np.ndarray,
    cells: np.ndarray,
    count: int,
    table: np.ndarray,
    spans: np.ndarray,
    codes: np.ndarray,
) -> int:
    """Fill `codes`, and return the new count of distinct cells. A slot has a key and a code + 1."""
    mask = len(table) - 1
    for line in range(len(codes)):
        key, start, end = cells[line, 0], cells[line, 1], cells[line, 2]
        slot = ((key * _MIXER) >> 33) & mask
        code = table[slot, 1] - 1
        while code >= 0:
            if table[slot, 0] == key and (
                key >= 0 or _same(text, start, end, spans[code, 0], spans[code, 1])
            ):
                break
            slot = (slot + 1) & mask
            code = table[slot, 1] - 1
        if code < 0:
            if count == len(spans):
                return _FULL
            code, count = count, count + 1
            table[slot, 0], table[slot, 1] = key, code + 1
            spans[code, 0], spans[code, 1] = start, end
        codes[line] = code
    return count


@kernel
def _same(text: np.ndarray, start: int, end: int, other_start: int, other_end: int) -> bool:
    at = 0
    if end - start == other_end - other_start:
        while start + at < end and text[start + at] == text[other_start + at]:
            at += 1
    return start + at == end
