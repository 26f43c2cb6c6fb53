"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

import sys
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from ..runs.records import Record

app = typer.Typer(
    help="Minimise g(x) + h(c(x)) with generalized Levenberg–Marquardt methods.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
data_app = typer.Typer(help="Manage the data sets.", no_args_is_help=True)
app.add_typer(data_app, name="data")

_FOR_HYDRA = {"ignore_unknown_options": True}
Overrides = Annotated[
    list[str] | None, typer.Argument(help="Config values, as key=value.", show_default=False)
]


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"lmrun {version('lmrun')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


@app.command(context_settings=_FOR_HYDRA)
def solve(overrides: Overrides = None) -> None:
    """Run a solver on a problem, or with -m on a grid.

    \b
      lmrun solve problem=nmf solver=proposed solver.rho_min=1e-3 stop.seconds=200
      lmrun solve -m problem=wave solver.rho_min=1e-4,1e-2,1
      lmrun solve -m problem=pose_graph 'problem.path=graphs/*.g2o' solver=auto

    `lmrun list` shows the keys. Hydra's options work: --cfg job prints the config, and
    --config-dir DIR adds your own problems and solvers.
    """
    from ..experiments.compose import CommandLine, compose, show

    line = CommandLine.parse(overrides or [])
    if line.only_shows:
        show(line)
        return
    jobs = compose(line)

    if line.multirun or len(jobs) > 1:  # a config file may have set hydra.mode
        from .sweeping import run_sweep

        raise typer.Exit(run_sweep(jobs, line, "sweep"))

    from .running import run_one

    raise typer.Exit(run_one(jobs[0]))


@app.command(context_settings=_FOR_HYDRA)
def sweep(
    name: Annotated[str, typer.Argument(help="rho-min, lower-bound, solvers or cutest.")],
    overrides: Overrides = None,
) -> None:
    """Run one of the paper's grids, or solvers on a test set.

    \b
      lmrun sweep rho-min problem=wave
      lmrun sweep solvers problem=wave solver=proposed,pg stop.seconds=1 out=outputs/wave
      lmrun sweep cutest problem.name=BARDNE,BOXBOD solver=auto,lbfgs

    The same command with the same `out` runs only what is missing.
    """
    from ..experiments.compose import CommandLine, compose
    from ..experiments.grids import grid_lines

    line = CommandLine.parse(overrides or [], multirun=True)
    grids = grid_lines(name, line).values()
    if line.only_shows:
        print(*(" ".join(["lmrun solve -m", *grid.overrides]) for grid in grids), sep="\n")
        return
    jobs = [job for grid in grids for job in compose(grid)]

    from .sweeping import run_sweep

    raise typer.Exit(run_sweep(jobs, line, name))


@app.command(context_settings=_FOR_HYDRA)
def resume(
    folder: Annotated[Path, typer.Argument(help="A run or a sweep.")], overrides: Overrides = None
) -> None:
    """Go on with a run or a sweep, or extend a run: lmrun resume DIR stop.seconds=600

    This runs the code that the folder's config names.
    """
    from .resuming import resume_folder

    raise typer.Exit(resume_folder(folder, overrides or []))


@app.command(context_settings=_FOR_HYDRA)
def figures(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            help="Figures from `lmrun list`; all by default. "
            "Overrides such as seed=0,1,2 apply to every job.",
            show_default=False,
        ),
    ] = None,
    budget: Annotated[str, typer.Option(help="quick, hour, long or paper.")] = "quick",
    out: Annotated[Path, typer.Option(help="For figures and runs.")] = Path("outputs/figures"),
    by: Annotated[
        str | None, typer.Option(help="seconds or oracles [default: the paper's axis].")
    ] = None,
) -> None:
    """Run what is missing, and draw the paper's figures."""
    from .. import checks
    from ..runs.profiles import COSTS
    from .sweeping import make_figures

    checks.optional(checks.one_of(*COSTS))("axis", by)
    raise typer.Exit(make_figures(names or [], budget, out, by))


@app.command()
def plot(
    folders: Annotated[list[Path], typer.Argument(help="Runs or sweeps.")],
    by: Annotated[
        str, typer.Option("--by", "-x", "--x", help="seconds, iterations or oracles.")
    ] = "seconds",
    out: Annotated[
        Path | None,
        typer.Option(help="A .png, .pdf or .svg file [default: plot.png, in a lone folder]."),
    ] = None,
    y: Annotated[
        list[str] | None,
        typer.Option(
            "--y",
            "-y",
            help="A column of the trace, a metric of the problem, or gap for F less its minimum. "
            "Repeat it for more panels [default: objective and stationarity].",
        ),
    ] = None,
) -> None:
    """Overlay the convergence of runs, without solving anything."""
    from .. import checks
    from ..plots.curves import X_AXES
    from ..plots.overlay import Y_AXES, checked_quantities, draw_overlay

    checks.one_of(*X_AXES)("axis", by)
    _check_picture_type(out)
    records, _ = _read(folders)
    y_axes = checked_quantities(records, y) if y else Y_AXES
    with _output(out, folders, "plot.png") as path:
        draw_overlay(records, by, path, y_axes)
    print(path)


@app.command()
def table(
    folders: Annotated[list[Path], typer.Argument(help="Runs or sweeps.")],
    out: Annotated[
        Path | None, typer.Option(help="A .tex, .md or .csv file [default: print Markdown].")
    ] = None,
    target: Annotated[
        float | None,
        typer.Option(help="The objective to reach [default: the goal of the ranking]."),
    ] = None,
    tolerance: Annotated[
        float | None,
        typer.Option(help="In place of --target, the share of the first gap that may be left."),
    ] = None,
) -> None:
    """Tabulate each setting over its seeds: the cost to a target, and the final objective."""
    from .. import checks
    from ..errors import InputError
    from ..plots.tables import SUFFIXES, as_markdown, write_table
    from ..runs.comparison import Target

    if target is not None and tolerance is not None:
        raise InputError("--target and --tolerance exclude each other.")
    checks.optional(checks.finite)("--target", target)
    checks.optional(checks.fraction)("--tolerance", tolerance)
    if out:
        checks.one_of(*SUFFIXES)("table type", out.suffix.lower())
    records, _ = _read(folders)
    if not out:
        print(as_markdown(records, Target(target, tolerance)), end="")
        return
    out.parent.mkdir(parents=True, exist_ok=True)
    write_table(records, Target(target, tolerance), out)
    print(out)


@app.command()
def profile(
    folders: Annotated[list[Path], typer.Argument(help="Sweeps over several problems.")],
    by: Annotated[str, typer.Option(help="seconds or oracles.")] = "seconds",
    tolerance: Annotated[
        list[float] | None,
        typer.Option(
            help="The share of the best decrease that may be left in a solved problem. "
            "Repeat it for more rows [default: 1e-3 and 1e-7]."
        ),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(help="A .png, .pdf or .svg file [default: profile.png, in a lone folder]."),
    ] = None,
) -> None:
    """Draw performance profiles and data profiles, and save their table as CSV."""
    from .. import checks
    from .._support.files import write_csv
    from ..plots.profiles import draw_profiles
    from ..runs.own_files import own_path
    from ..runs.profiles import COSTS, TOLERANCES, tally

    checks.one_of(*COSTS)("cost", by)
    levels = checks.several(checks.fraction)("--tolerance", tolerance or TOLERANCES)
    _check_picture_type(out)
    records, _ = _read(folders)
    with _output(out, folders, "profile.png") as path:
        table = draw_profiles(records, by, path, list(dict.fromkeys(levels)))
    with own_path(path.with_suffix(".csv")) as table_path:
        write_csv(table_path, table)
    print(tally(table).to_string(index=False, float_format="{:g}".format))
    print(path, table_path, sep="\n")


def _check_picture_type(out: Path | None) -> None:
    from .. import checks

    if out:
        checks.one_of(".png", ".pdf", ".svg")("picture type", out.suffix.lower())


def _output(out: Path | None, folders: list[Path], default: str) -> AbstractContextManager[Path]:
    """The file that the user has named, or else one that is not the user's."""
    from ..runs.own_files import own_path

    if out is None:
        return own_path((folders[0] if len(folders) == 1 else Path()) / default)
    out.parent.mkdir(parents=True, exist_ok=True)
    return nullcontext(out)


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(help="A run or a sweep.")],
    out: Annotated[Path | None, typer.Option(help="[default: report.html in the folder]")] = None,
) -> None:
    """Write one self-contained HTML page about a run or a sweep."""
    from ..plots.report import write_report

    records, damage = _read([folder])
    with _output(out, [folder], "report.html") as path:
        write_report(folder.resolve().name, records, damage, path)
    print(path)


def _read(folders: list[Path]) -> tuple[list["Record"], list[str]]:
    from ..runs.records import read_runs
    from ..runs.sources import mixed_versions

    records, damage = read_runs(folders)
    for message in damage:
        print(f"warning: skipped a run: {message}", file=sys.stderr)
    for path in mixed_versions(records):
        print(f"warning: these runs were made with different versions of {path}.", file=sys.stderr)
    return records, damage


@app.command("list")
def list_choices(
    test_set: Annotated[
        str | None, typer.Argument(help="cutest, for the names of its problems.")
    ] = None,
) -> None:
    """Show the problems and solvers with their parameters."""
    from .listing import print_choices, print_members

    if test_set:
        print_members(test_set)
    else:
        print_choices()


@data_app.command()
def fetch(
    name: Annotated[str, typer.Argument(help="A data set from `lmrun list`.")],
    sources: Annotated[
        str | None, typer.Option(help="Where to look, in order: data_dir,cache,official,index.")
    ] = None,
) -> None:
    """Fetch a data set now, so that later runs need no network."""
    from .._support.catalog import fetch_dataset

    print(fetch_dataset(name, sources))
