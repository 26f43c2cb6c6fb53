"""The manual's code, commands and links, the examples, and what `help()` shows."""

import inspect
import pkgutil
import re
import runpy
import shlex
from pathlib import Path

import pytest
import yaml
from helpers import ROOT

import lmrun
from lmrun._support.catalog import entries

PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
WALK_THROUGHS = "tutorial.md", "new-solver.md"
SLOW_PAGES = "new-solver.md", "many-starts.md"
BLOCK = re.compile(r"```(\w+)\n(.*?)```", re.DOTALL)


def words(text):
    return " ".join(text.split())


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if "```python" in page.read_text("utf-8")
    ],
)
def test_the_code_runs_and_prints_what_the_page_shows(cli, capsys, page):
    """A `text` block is output, with "…" for anything. Only the walk-throughs' commands run."""
    names, printed, compared = {}, "", 0
    for kind, block in BLOCK.findall(page.read_text("utf-8")):
        if file := re.match(r"# ([\w/]+\.(?:py|yaml))\n", block):
            Path(file[1]).parent.mkdir(exist_ok=True)
            Path(file[1]).write_text(block, "utf-8")
        elif kind == "python":
            exec(block, names)
            printed = capsys.readouterr().out
            for shown in re.findall(r"^print\(.*\)  # (.*)$", block, re.MULTILINE):
                assert words(shown) in words(printed)
                compared += 1
        elif kind == "sh" and page.name in WALK_THROUGHS:
            for command in re.findall(r"^lmrun (.*)$", block.replace("\\\n", ""), re.MULTILINE):
                status, printed, err = cli(*shlex.split(command))
                assert status == 0, err
        elif kind == "text":
            assert re.search(".*".join(map(re.escape, words(block).split("…"))), words(printed))
            compared += 1
    assert compared
    for picture in re.findall(r"`([\w/]+\.(?:png|html))`", page.read_text("utf-8")):
        assert page.name not in WALK_THROUGHS or any(Path().rglob(picture))


def anchors(page):
    headings = re.findall(r"^#+ (.*)$", BLOCK.sub("", page.read_text("utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_and_every_named_source_file_exists():
    links = [
        (p, link)
        for p in PAGES
        for link in re.findall(r"\]\((?!http)(.*?)\)", p.read_text("utf-8"))
    ]
    assert len(links) > 50
    for page, link in links:
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), (page.name, link)
        assert not anchor or anchor in anchors(target), (page.name, link)
    folders = "lmrun|solvers|problems|conf|benchmarks|tests|examples"
    for page in PAGES:
        for path in re.findall(rf"`((?:{folders})/[\w/.-]*)`", page.read_text("utf-8")):
            assert (ROOT / path).exists(), (page.name, path)


def test_the_citation_file_has_the_version():
    assert (
        yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))["version"] == lmrun.__version__
    )


def public_objects():
    terms = lmrun.losses, lmrun.manifolds, lmrun.regularizers, lmrun.preconditioners
    modules = lmrun, lmrun.functional, lmrun.solvers, *terms
    found = [getattr(m, name) for m in modules for name in dir(m) if not name.startswith("_")]
    found += [pkgutil.resolve_name(e.values["_target_"]) for e in entries("problem").values()]
    homes = (
        "lmrun._examples",
        "lmrun._multistart",
        "lmrun.api",
        "lmrun.many",
        *(f"{m.__name__}" for m in modules[1:]),
        "lmrun.problem",
        "lmrun.result",
        "lmrun.stop",
    )
    return {
        item
        for item in found
        if callable(item) and getattr(item, "__module__", "").startswith(homes)
    }


def test_help_explains_every_parameter():
    objects = public_objects() - {lmrun.Status}
    assert len(objects) > 35
    for item in objects:
        documented = item.__doc__.partition("Args:" if "Args:" in item.__doc__ else "Attributes:")[
            2
        ]
        for name in inspect.signature(item).parameters:
            assert name.startswith("_") or re.search(rf"\b{name}\b[\w, ]*:", documented), (
                item,
                name,
            )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "expected"),
    [
        ("curve_fit", "frequency = 3.00"),
        ("ode_fit", "birth       1.49"),
        ("sparse_model", "inputs that matter: [3, 50, 120, 199]"),
        ("tune_weight", "which is near the best of a grid"),
        ("robust_fit", "absolute values: rate 0.7"),
        ("constrained_fit", "from 0.10 to 0.01"),
        ("deblurring", "from 0.08 to 0.02"),
        ("flax_network", "accuracy: 1.0"),
    ],
)
def test_examples(capsys, monkeypatch, tmp_path, script, expected):
    monkeypatch.chdir(tmp_path)
    assert runpy.run_path(str(ROOT / "examples" / f"{script}.py"))["result"].success
    assert expected in capsys.readouterr().out


def test_only_one_package_reads_jaxprs():
    """import-linter sees imports, and these are attributes."""
    inner = re.compile(r"\.(eqns|invars|outvars|constvars|primitive|jaxpr|aval)\b")
    files = [
        f for folder in ("lmrun", "problems", "solvers") for f in (ROOT / folder).rglob("*.py")
    ]
    readers = {f for f in files if inner.search(f.read_text("utf-8"))}
    assert readers
    assert all("_jaxpr" in f.parts for f in readers)
