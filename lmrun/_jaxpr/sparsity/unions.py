"""The inner loop of `IndexSets`."""

from typing import Any

from ..._support.numba_kernels import typed_kernel


@typed_kernel("UniTuple(i8, 2)(i4[::1], i8[::1], i8, i4[::1], i8[::1], i4[::1], i8, i8[::1], i8)")
def unite(
    sets: Any,
    ends: Any,
    first: int,
    result: Any,
    starts: Any,
    members: Any,
    sets_before: int,
    last_seen: Any,
    stamp: int,
) -> tuple[int, int]:
    """Unite each run of `sets` while `members` has room. Returns the runs done, and the sets."""
    count = sets_before
    for run in range(first, len(result)):
        begin, end = starts[count], starts[count]
        if begin + len(last_seen) > len(members):
            return run, count
        largest, previous = 0, 0
        for place in range(ends[run], ends[run + 1]):
            operand = sets[place]
            if operand == previous:
                continue
            previous = operand
            if starts[operand + 1] - starts[operand] > starts[largest + 1] - starts[largest]:
                largest = operand
            for at in range(starts[operand], starts[operand + 1]):
                if last_seen[members[at]] != stamp + run:
                    last_seen[members[at]] = stamp + run
                    members[end] = members[at]
                    end += 1
        # Most unions equal an operand or the union before them, and so need no memory.
        equals_last = end - begin == begin - starts[count - 1]
        if equals_last:
            for at in range(starts[count - 1], begin):
                equals_last &= last_seen[members[at]] == stamp + run
        if end - begin == starts[largest + 1] - starts[largest]:
            result[run] = largest
        elif equals_last:
            result[run] = count - 1
        else:
            result[run], starts[count + 1] = count, end
            count += 1
    return len(result), count
