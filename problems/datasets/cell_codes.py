"""The distinct cells in some columns of regular delimited text. Importing this loads Numba."""

import numpy as np

from lmrun._support.numba_kernels import kernel

_IRREGULAR, _FULL = -1, -2
_FIRST_SLOTS = 2**19
_LINE_FEED, _RETURN, _QUOTE, _SPACE = b'\n\r" '
_MIXER = 0x5851F42D4C957F2D  # Knuth's multiplier


def cell_codes(
    body: memoryview, separator: bytes, width: int, places: list[int], lines: int
) -> list[tuple[list[bytes], np.ndarray]] | None:
    """For each of `places`, its distinct cells in order of appearance, and each line's among them.

    This is None unless every line has `width` cells and no quote.
    """
    text, slots = np.frombuffer(body, np.uint8), _FIRST_SLOTS
    roles = np.array([places.index(at) if at in places else -1 for at in range(width)])
    codes = np.empty((len(places), lines), np.int32)
    while True:
        table = np.zeros((len(places), slots, 2), np.int64)
        spans = np.zeros((len(places), slots // 2, 2), np.int64)
        counts = np.zeros(len(places), np.int64)
        outcome = _scan(text, ord(separator), roles, table, spans, counts, codes)
        if outcome != _FULL:
            break
        slots *= 8
    if outcome != lines:
        return None
    cells = (
        [bytes(body[a:b]) for a, b in s[:n].tolist()] for s, n in zip(spans, counts, strict=True)
    )
    return list(zip(cells, codes, strict=True))


@kernel
def _scan(
    text: np.ndarray,
    separator: int,
    roles: np.ndarray,
    table: np.ndarray,
    spans: np.ndarray,
    counts: np.ndarray,
    codes: np.ndarray,
) -> int:
    """Fill `codes` and return the lines. A slot of the hash table has a key and its code + 1."""
    at, line, size, mask = 0, 0, len(text), table.shape[1] - 1
    is_special = np.zeros(256, np.bool_)
    for special in (separator, _LINE_FEED, _RETURN, _QUOTE):
        is_special[special] = True
    while at < size and line < codes.shape[1]:
        for place in range(len(roles)):
            start = at
            while at < size and not is_special[text[np.uint64(at)]]:  # unsigned: no wrapping
                at += 1
            end, byte = at, np.int64(text[at]) if at < size else _LINE_FEED
            if byte == _RETURN and at + 1 < size and text[at + 1] == _LINE_FEED:
                at, byte = at + 1, _LINE_FEED
            at += 1
            if byte != (_LINE_FEED if place == len(roles) - 1 else separator):
                return _IRREGULAR
            if separator == _SPACE and end == start:  # a run of spaces is one separator
                return _IRREGULAR
            role = roles[place]
            if role < 0:
                continue

            key = 0  # Up to 7 bytes are their own key. A longer cell has a negative hash.
            for inside in range(start, end):
                key = key * (256 if end - start < 8 else _MIXER) + text[np.uint64(inside)]
            key |= 0 if end - start < 8 else -1 << 63
            slot = ((key * _MIXER) >> 33) & mask
            code = table[role, slot, 1] - 1
            while code >= 0:
                if table[role, slot, 0] == key and (
                    key >= 0 or _same(text, start, end, spans[role, code, 0], spans[role, code, 1])
                ):
                    break
                slot = (slot + 1) & mask
                code = table[role, slot, 1] - 1
            if code < 0:
                code = counts[role]
                if code == spans.shape[1]:
                    return _FULL
                table[role, slot, 0], table[role, slot, 1] = key, code + 1
                spans[role, code, 0], spans[role, code, 1] = start, end
                counts[role] += 1
            codes[role, line] = code
        line += 1
    return line


@kernel
def _same(text: np.ndarray, start: int, end: int, other_start: int, other_end: int) -> bool:
    at = 0
    if end - start == other_end - other_start:
        while start + at < end and text[start + at] == text[other_start + at]:
            at += 1
    return start + at == end
