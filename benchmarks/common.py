"""What the benchmark scripts share."""

import inspect
import json
import math
import re
import resource
import subprocess
import sys
from collections.abc import Callable, Sequence
from importlib import import_module
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any, NamedTuple

from lmrun.machine import keep_freed_memory

keep_freed_memory()  # as the command line does; peers run under it too

import jax  # noqa: E402

from lmrun.experiments.compose import CommandLine, compose  # noqa: E402
from lmrun.experiments.instantiation import instantiate  # noqa: E402

jax.config.update("jax_enable_x64", True)

ROOT = Path(__file__).parent.parent
MEASUREMENTS = ROOT / "docs/measurements"
_COMPARED = r"^(?P<lmrun>\S+) and (?P<peer>\S+) (?P<unit>m?s): (?P<ratio>[^,]+)(?:, (?P<name>.+))?$"


def configured(*overrides: str) -> tuple[Any, Any]:
    """The problem and the solver that `lmrun solve` would run."""
    build_problem, solver, _ = instantiate(compose(CommandLine.parse(overrides))[0].config)
    return build_problem(), solver


def seconds_per_call(function: Callable[..., Any], *arguments: Any, calls: int = 15) -> float:
    compiled, times = jax.jit(function), []
    for _ in range(calls + 1):
        started = perf_counter()
        jax.block_until_ready(compiled(*arguments))
        times.append(perf_counter() - started)
    return median(times[1:])


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """The seconds that a call takes by the wall, and its result."""
    started = perf_counter()
    result = function(*arguments)
    return perf_counter() - started, result


def as_seconds(seconds: float) -> str:
    """NaN stands for an entrant that did not run, and infinity for one that did not arrive."""
    return "–" if math.isnan(seconds) else "missed" if math.isinf(seconds) else f"{seconds:.3g}"


def as_ratio(ratio: float) -> str:
    return f"**{ratio:.2f}**" if math.isfinite(ratio) else "–"


def compared(ours: float, theirs: float) -> str:
    return f"{as_seconds(ours)} and {as_seconds(theirs)} s: {as_ratio(theirs / ours)}"


def peak_megabytes() -> float:
    if sys.platform == "linux":  # where `ru_maxrss` starts at the parent's peak
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6


def in_child(function: Callable[..., Any], *arguments: Any, timeout: float | None = None) -> Any:
    """Call a function of a benchmark in a new process, with empty caches and its own memory."""
    script = Path(inspect.getfile(function))
    command = [sys.executable, __file__, script.stem, function.__name__, json.dumps(arguments)]
    child = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, timeout=timeout)
    return json.loads(child.stdout.splitlines()[-1])


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def __str__(self) -> str:
        """As Markdown."""
        lines = (self.header, ["---"] * len(self.header), *self.rows)
        return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)

    def save(self, name: str) -> None:
        """As a CSV file of the manual, where a column of `compared` cells becomes three."""
        import pandas as pd  # which must not be loaded before a first solve is timed

        frame = pd.DataFrame([re.sub("[*`]", "", str(cell)) for cell in row] for row in self.rows)
        columns = []
        for title, (_, cells) in zip(self.header, frame.items(), strict=True):
            title, parts = title.replace("`", ""), cells.str.extract(_COMPARED)
            if parts["ratio"].isna().any():
                columns.append(cells.rename(title))
                continue
            units = f", {parts.pop('unit')[0]}"
            names = {key: f"{title}: {key}" + units * (key in ("lmrun", "peer")) for key in parts}
            columns.append(parts.dropna(axis=1, how="all").rename(columns=names))
        path = MEASUREMENTS / f"{name.replace(' ', '-')}.csv"
        pd.concat(columns, axis=1).to_csv(path, index=False, lineterminator="\n")
        print(f"{path} now has the figures of this run.")


def write_blocks(page: Path, blocks: dict[str, Any]) -> None:
    """Replace what stands between `<!-- bench: NAME -->` and `<!-- end -->` by `blocks[NAME]`."""

    def filled(match: re.Match[str]) -> str:
        return f"{match[1]}\n{blocks[match[2]]}\n{match[3]}" if match[2] in blocks else match[0]

    marked = r"(<!-- bench: (.+?) -->\n).*?(<!-- end -->)"
    page.write_text(re.sub(marked, filled, page.read_text("utf-8"), flags=re.DOTALL), "utf-8")
    print(f"The tables in {page} are now those of this run.")


if __name__ == "__main__":
    module, name, given = sys.argv[1:]
    print(json.dumps(getattr(import_module(module), name)(*json.loads(given)), default=float))
