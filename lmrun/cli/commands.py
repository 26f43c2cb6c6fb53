"""The commands. Each imports what it needs when it runs, so that `--help` answers at once."""

from typing import Annotated

import typer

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

    `lmrun list` shows the keys. Hydra's options work: --cfg job prints the config, and
    --config-dir DIR adds your own problems and solvers.
    """
    from ..runs.compose import CommandLine, compose, show

    line = CommandLine.parse(overrides or [])
    if line.only_shows:
        show(line)
        return
    jobs = compose(line)

    from .running import run_one, run_sweep

    raise typer.Exit(run_sweep(jobs, line, "sweep") if line.multirun else run_one(jobs[0]))


@app.command("list")
def list_choices() -> None:
    """Show the problems and solvers with their parameters."""
    from .listing import print_choices

    print_choices()


@data_app.command()
def fetch(
    name: Annotated[str, typer.Argument(help="mnist or movielens.")],
    sources: Annotated[
        str | None, typer.Option(help="Where to look, in order: data_dir,cache,official,index.")
    ] = None,
) -> None:
    """Fetch a data set now, so that later runs need no network."""
    from pkgutil import resolve_name

    print(resolve_name("lmrun.problems.datasets:fetch")(name, sources))
