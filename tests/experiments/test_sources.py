"""A result is served as finished only while the user's code and data are those that made it."""

import json
import shutil
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, SMALL_WAVE, forget_modules, in_subprocess, result_of

from lmrun._support.cache import CACHE, Kind
from lmrun._support.files import digest
from lmrun.experiments import users_files
from lmrun.experiments.compose import CommandLine, compose
from lmrun.experiments.data_checksum import is_same_checksum
from lmrun.experiments.instantiation import built_problem, instantiate
from lmrun.runs.records import read_runs
from lmrun.runs.sources import change_since, write_sources
from lmrun.runs.trace_file import read_trace

MODEL = """import lmrun, jax, numpy as np
from functools import cache
from pathlib import Path
from importlib import import_module
from helper import shift
AT_IMPORT = float(Path("at_import.txt").read_text())
@cache
def loaded_once():
    return jax.numpy.load("cached.npy")
def build(file="a.txt", seed=0):
    from lazy import VALUE
    Path("scratch.txt").write_text("1")
    y = np.loadtxt(file) + loaded_once() + AT_IMPORT + VALUE + import_module("by_name").VALUE
    y += shift() * float(Path("scratch.txt").read_text())
    return lmrun.Problem(c=lambda x, y: x - y, x0=np.zeros(1), args=(y,))
"""
FILES = {
    "model.py": MODEL,
    "helper.py": "from package import inner\ndef shift():\n    return inner.VALUE\n",
    "package/__init__.py": "",
    "package/inner.py": "from .deep import VALUE\n",
    **dict.fromkeys(["package/deep.py", "lazy.py", "by_name.py"], "VALUE = 1\n"),
    **dict.fromkeys(["at_import.txt", "a.txt"], "1\n"),
    "cached.npy": "",
}
CUSTOM = "problem=custom", "problem.source=model.py:build", "solver=pg", "pictures=false"


@pytest.fixture
def anew(cli, tmp_path, monkeypatch):
    """The command line in a project's folder, with no memory of the user's code."""
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for name, text in (FILES | {"b.txt": "2\n", "unused.py": ""}).items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)
    np.save("cached.npy", 1.0)

    def run(*arguments):
        forget_modules(tmp_path)
        forget_modules(ROOT / "examples")
        CACHE.clear(Kind.NOTE, Kind.PROBLEM)
        users_files._observer().__init__()
        users_files._plug_in_sources.cache_clear()
        return cli(*arguments)

    return run


def edit(name, old, new):
    text = Path(name).read_text()
    assert old in text
    Path(name).write_text(text.replace(old, new))


def sources_of(*overrides):
    config = compose(CommandLine.parse(overrides))[0].config
    instantiate(config)
    paths = [path for path in built_problem(config).sources if not path.is_relative_to(ROOT)]
    return {path.relative_to(Path.cwd()).as_posix() for path in paths}


def stamps(folder):
    return {p.parent.name: p.stat().st_mtime_ns for p in Path(folder).glob("*/result.json")}


@pytest.mark.parametrize("source", ["model.py:build", "model:build"])
def test_every_job_of_a_process_knows_all_its_files_and_no_others(anew, source):
    anew("list")
    job = *CUSTOM, f"problem.source={source}"
    assert sources_of(*job, "problem.args.file=a.txt") == set(FILES)
    others = set(FILES) - {"a.txt"} | {"b.txt"}
    assert sources_of(*job, "problem.args.file=b.txt", "seed=1") == others
    assert sources_of(*SMALL_WAVE) == set()


def test_a_module_that_another_has_imported_first_counts_too(anew):
    anew("list")
    sources_of(*CUSTOM)
    Path("second.py").write_text(
        "import lmrun, helper\ndef build():\n    return lmrun.Problem(c=lambda x: x, x0=1.0)"
    )
    package = {name for name in FILES if name.startswith("package")}
    found = sources_of(*CUSTOM, "problem.source=second.py:build")
    assert found == {"second.py", "helper.py", *package}


@pytest.mark.slow
def test_a_run_starts_anew_after_each_kind_of_change_and_only_then(anew):
    command = "solve", *CUSTOM, "out=run"
    assert anew(*command).status == 0
    first = read_trace(Path("run/trace.csv"))["objective"][0]
    Path("unused.py").write_text("# no one imports this")
    Path("a.txt").write_text(Path("a.txt").read_text())
    assert "finished already" in anew(*command).err

    for count, name in enumerate(["package/deep.py", "by_name.py", "at_import.txt", "a.txt"], 1):
        edit(name, "1", "2")
        assert f"{Path(name).absolute()} has changed" in anew(*command).err
        start = read_trace(Path("run/trace.csv"))["objective"][0]
        assert start == pytest.approx((first**0.5 + count) ** 2)
    assert "finished already" in anew(*command).err


@pytest.mark.slow
def test_resume_refuses_and_a_folder_without_hashes_goes_on(anew):
    anew("solve", *CUSTOM, "stop.iterations=1", "out=run")
    trace = Path("run/trace.csv").read_bytes()
    edit("helper.py", "def", "# a remark\ndef")
    for more in ([], ["stop.iterations=2"]):
        status, _, err = anew("resume", "run", *more)
        assert (status, "helper.py has changed" in err) == (2, True)
    assert Path("run/trace.csv").read_bytes() == trace
    Path("run/sources.json").unlink()
    assert "finished already" in anew("solve", *CUSTOM, "stop.iterations=1", "out=run").err
    assert anew("resume", "run", "stop.iterations=2").status == 0


@pytest.mark.slow
def test_a_sweep_repeats_only_the_jobs_of_the_edited_solver(anew, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/extension", "project")
    monkeypatch.chdir("project")
    sweep = "solve", "-m", "--config-dir", ".", *SMALL_WAVE, "solver=bb,pg", "out=out/a"
    sweep += "stop.iterations=5", "pictures=false"
    assert anew(*sweep).status == 0
    before = stamps("out/a")

    # The hashes must follow a copy of the project, and not go on watching the original.
    shutil.copytree(".", tmp_path / "copy")
    monkeypatch.chdir(tmp_path / "copy")
    sys.path.remove(str(tmp_path / "project"))
    assert (anew(*sweep).status, stamps("out/a")) == (0, before)
    edit("barzilai_borwein.py", "length / 2", "length / 4")
    assert "barzilai_borwein.py has changed, so 1 job starts anew" in anew(*sweep).err
    assert [name[:7] for name, at in stamps("out/a").items() if at != before[name]] == ["wave_bb"]

    edit("barzilai_borwein.py", "length / 4", "length / 8")
    anew(*sweep, "solver=bb", "seed=1")
    assert "different versions of" in anew("table", "out/a").err

    edit("barzilai_borwein.py", "length / 8", "no_such_name")
    status, out, _ = anew(*sweep)
    assert (status, "crashed" in out) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("apart", ["hydra/launcher=joblib", "limits.extra_seconds=100"])
def test_an_edit_during_a_sweep_is_not_credited_to_the_old_code(anew, tmp_path, apart):
    pytest.importorskip("joblib")
    edit("model.py", "    from lazy", "    os.system('cp new.py helper.py')\n    from lazy")
    edit("model.py", "import lmrun", "import os, lmrun")
    Path("new.py").write_text("shift = lambda: 7")
    sweep = "solve", "-m", *CUSTOM, apart, "out=grid"
    assert in_subprocess(*sweep, cwd=tmp_path).status == 0
    assert "helper.py has changed" in anew(*sweep[:-2], "out=grid").err


@pytest.mark.slow
def test_a_sweep_over_a_pattern_follows_each_file(anew):
    graph = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nEDGE_SE2 0 1 {} 0 0 1 0 0 1 0 1\n"
    Path("graphs").mkdir()
    for name in ("a, b=c.g2o", "é${x}.g2o"):
        Path("graphs", name).write_text(graph.format(3))
    sweep = "solve", "-m", "problem=pose_graph", "problem.path=graphs/*.g2o", "solver=pg"
    sweep += "pictures=false", "out=grid"
    assert anew(*sweep).status == 0
    Path("graphs/a, b=c.g2o").write_text(graph.format(5))
    assert "a, b=c.g2o has changed, so 1 job" in anew(*sweep).err
    low, high = sorted(result_of(f"grid/{name}")["objective"] for name in stamps("grid"))
    assert high == pytest.approx(4 * low)
    assert "pose_graph, a, b=c.g2o" in anew("table", "grid").out


def test_the_same_command_from_another_folder_watches_the_same_files(anew, tmp_path, monkeypatch):
    def config():
        source = f"problem.source={tmp_path}/model.py:build"
        return compose(CommandLine.parse([*CUSTOM, source]))[0].config

    model = tmp_path / "model.py"
    write_sources(tmp_path, config(), {model: digest(model)}, 0.0)
    monkeypatch.chdir("package")
    assert change_since(tmp_path, config()) == ("", False)
    shutil.copy(model, ".")
    edit(model, "a.txt", "b.txt")
    assert change_since(tmp_path, config()) == (f"{model} has changed", False)


def test_patterns(anew):
    def values(key, *words):
        configs = (job.config["problem"] for job in compose(CommandLine.parse(words)))
        return [Path(config.get("args", config)[key]).name for config in configs]

    assert values("file", "-m", *CUSTOM, "problem.args.file=glob(?.txt)") == ["a.txt", "b.txt"]
    assert values("path", "-m", "problem=nmf", "problem.path=**/de*.py,b.txt") == [
        "deep.py",
        "b.txt",
    ]
    Path("[a].txt").touch()
    assert values("path", "problem=nmf", "problem.path=[a].txt") == ["[a].txt"]
    assert "no file matches" in anew("solve", "-m", "problem=nmf", "problem.path=*.csv").err
    assert "Add -m" in anew("solve", "problem=nmf", "problem.path=*.txt").err


@pytest.mark.parametrize("flag", ["--config-dir", "--config-path"])
def test_a_folder_with_the_name_of_a_key_is_no_config_group(anew, flag):
    if flag == "--config-path":
        shutil.copytree(ROOT / "conf", ".", dirs_exist_ok=True)
    for name in ("out", "seed", "pictures"):
        Path(name, "a").mkdir(parents=True)
    (job,) = compose(CommandLine.parse([flag, ".", "out=out/a", "seed=3", "pictures=false"]))
    assert [job.config[key] for key in ("out", "seed", "pictures")] == ["out/a", 3, False]


@pytest.mark.parametrize("content", ["", "[]", '{"format_version": 1, "files": 3}'])
def test_damaged_hashes_vouch_for_nothing(anew, content):
    shutil.copytree(ROOT / "tests/data/version-4/gd", "run")
    Path("run/sources.json").write_text(content)
    assert "sources.json cannot be read" in anew("resume", "run").err
    assert anew("table", "run").status == 0


@pytest.mark.slow
@pytest.mark.parametrize(
    "key", ["jax.random.key(self.seed)", "jax.random.key(self.seed, impl='rbg')"]
)
def test_a_random_solver_gets_the_seed_and_resumes_with_its_key(anew, key):
    page = (ROOT / "docs/how-to/new-solver.md").read_text("utf-8").split("```")
    Path("random_steps.py").write_text(page[1][7:].replace("jax.random.key(self.seed)", key))
    Path("solver").mkdir()
    Path("solver/random.yaml").write_text(page[3][5:])
    job = "solve", "--config-dir", ".", "problem.dim=5", "solver=random", "pictures=false"
    anew(*job, "stop.iterations=20", "out=whole")
    anew(*job, "stop.iterations=20", "out=other", "seed=1")
    anew(*job, "stop.iterations=7", "out=pieces")
    assert anew("resume", "pieces", "stop.iterations=20").status == 0
    whole, other, pieces = (
        list(read_trace(Path(name, "trace.csv"))["objective"])
        for name in ("whole", "other", "pieces")
    )
    assert pieces == whole != other
    assert [*json.loads(Path("whole/sources.json").read_text())["files"]] == ["random_steps.py"]


@pytest.mark.parametrize("command", [["solve"], ["solve", "-m"]], ids=["run", "sweep"])
def test_an_outdated_run_moves_aside_whole_and_is_not_mixed_with_the_new_one(anew, command):
    job = *command, *CUSTOM, "stop.iterations=2", "out=out"
    anew(*job)
    (run,) = (path.parent for path in Path("out").rglob("result.json"))
    before = {path.name: path.read_bytes() for path in run.iterdir()}
    edit("helper.py", "def", "# a remark\ndef")
    said = anew(*job).err
    (aside,) = (run / "outdated").iterdir()
    assert str(aside) in said and (run / "result.json").exists()
    assert {path.name: path.read_bytes() for path in aside.iterdir()} == before
    for folder, shown in (("out", run), (".", run), (aside, aside), (aside.parent, aside)):
        assert [record.folder for record in read_runs([Path(folder)])[0]] == [shown.absolute()]
    anew(*job, "overwrite=true")
    assert [*(run / "outdated").iterdir()] == [aside]


@pytest.mark.parametrize("command", [["solve"], ["solve", "-m"]], ids=["run", "sweep"])
def test_a_run_stays_in_place_while_its_data_are_away(anew, command):
    job = *command, *CUSTOM, "stop.iterations=2", "out=out"
    anew(*job)
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    Path("a.txt").rename("away.txt")
    for again in (job, ("resume", "out")):
        status, _, err = anew(*again)
        assert (status, "cannot be checked" in err) == (2, True)
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before
    Path("away.txt").rename("a.txt")
    assert anew(*job).status == 0 and not [*Path("out").rglob("outdated")]


UNSEEN = """import lmrun, os, jax.numpy as jnp, numpy as np
from scipy.optimize import LinearConstraint
def read():
    return float(os.environ["MEASURED"])
AT_IMPORT = np.array([read(), 1e20])
def build():
    v = read()
    return lmrun.Problem(x0=np.zeros(2), {})
"""


@pytest.mark.parametrize(
    "arguments",
    [
        "c=lambda x: x - v",
        "c=lambda x: AT_IMPORT * x - 1",
        "c=lambda x: jnp.maximum(x - v, 0) + x - 1",
        "c=lambda x: x - read(), jac='2-point'",
        "c=lambda x, y: x - y, args=(np.full(2, v),)",
        "c=lambda x: x - 1, sigma=v",
        "c=lambda x: x - 1, h=lmrun.losses.Huber(v)",
        "c=lambda x: x - 1, g=lmrun.regularizers.Box(upper=v)",
        "c=lambda x: x - 1, constraints=LinearConstraint([1, 1], ub=v)",
        "c=lambda x: x - 1, metrics=lambda x: {'test': x[0] - v}",
    ],
)
def test_data_that_no_file_reveals_are_noticed(anew, monkeypatch, arguments):
    Path("model.py").write_text(UNSEEN.format(arguments))

    def checksum(value):
        monkeypatch.setenv("MEASURED", value)
        anew("list")
        return built_problem(compose(CommandLine.parse(CUSTOM))[0].config).checksum

    assert is_same_checksum(checksum("3"), checksum("3.0000000000000004"))
    assert not is_same_checksum(checksum("3"), checksum("3.000001"))


@pytest.mark.slow
@pytest.mark.parametrize("command", [["solve"], ["solve", "-m"]], ids=["run", "sweep"])
def test_a_run_starts_anew_when_its_database_changes(anew, command):
    Path("model.py").write_text(
        "import lmrun, sqlite3\ndef build():\n"
        "    (y,), = sqlite3.connect('d.db').execute('select y from t')\n"
        "    return lmrun.Problem(c=lambda x: x - y, x0=0.0)"
    )
    for y, is_new in ((1, False), (1, False), (7, True)):
        with closing(sqlite3.connect("d.db")) as db:
            db.executescript(f"drop table if exists t; create table t as select {y} as y")
        assert ("data have changed" in anew(*command, *CUSTOM, "out=out").err) == is_new
        (record,), _ = read_runs([Path("out")])
        assert np.load(record.folder / "solution.npz")["x"] == pytest.approx(y)


def test_a_change_to_a_solver_of_lmrun_is_noticed_within_one_release(anew, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "solvers", "solvers")
    for module in ("experiments.users_files", "runs.sources"):
        monkeypatch.setattr(
            f"lmrun.{module}.plug_in_folders", lambda: {"solvers": tmp_path / "solvers"}
        )
    job = "solve", "problem.dim=3", "solver=proposed", "stop.iterations=1", "pictures=false"
    anew(*job, "out=run")
    edit("solvers/pg.py", "import", "import ")
    assert "finished already" in anew(*job, "out=run").err
    edit("solvers/subproblem/apg.py", "import", "import ")
    assert "apg.py has changed" in anew(*job, "out=run").err
    edit("solvers/proposed.py", "import", "import ")
    monkeypatch.setattr("lmrun.runs.sources.version", lambda name: "a later one")
    assert anew("resume", "run", "stop.iterations=2").status == 0


@pytest.mark.slow
def test_no_file_of_the_user_is_overwritten_or_deleted(anew):
    edit("model.py", "args=(y,)", "args=(y,), export=lambda x: {'.csv': 'ours'}")
    names = "summary.csv overlay.png plot.png report.html profile.png profile.csv".split()
    mine = [*(Path("grid", name) for name in names), Path("run/solution.csv")]
    for path in (*mine, Path("project/config.yaml")):
        path.parent.mkdir(exist_ok=True)
        path.write_text("mine")
    for _ in range(2):
        for out in (["out=run"], ["out=project"], ["-m", "out=grid"]):
            assert anew("solve", *CUSTOM, *out, "overwrite=true").status == 0
        for command in ("plot", "report", "profile"):
            assert "-2." in anew(command, "grid").out
    assert {path.read_text() for path in (*mine, *Path().glob("project/*/*/config.yaml"))} == {
        "mine"
    }
    assert len([*Path("project/outdated").iterdir()]) == 1
    assert all(path.with_stem(f"{path.stem}-2").exists() for path in mine)
    assert not [*Path().rglob("*-3.*")]
