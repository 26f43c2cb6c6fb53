import gc
import logging
import os
import sys
from contextlib import suppress

import jax
import pytest
from helpers import Outcome, forget_modules
from jax.experimental.compilation_cache.compilation_cache import reset_cache

from lmrun._support.cache import CACHE, Kind
from lmrun.cli import main

# Its import resets logging, and absl's handler, if that exists by then, closes pytest's streams.
with suppress(ImportError):
    import submitit  # noqa: F401

# Read before the fixture below hides it from the code under test.
REAL_DATA = os.environ.get("LMRUN_DATA_DIR")


@pytest.fixture(scope="session", autouse=True)
def isolated_environment(tmp_path_factory):
    """No test sees the user's cache or data, or reaches the network unless it says so."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LMRUN_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("LMRUN_OFFLINE", "1")
        patch.delenv("LMRUN_DATA_DIR", raising=False)
        patch.delenv("LMRUN_DATA_SOURCES", raising=False)
        yield


@pytest.fixture(autouse=True)
def short_garbage_collections():
    """JAX's caches grow with every test, and Python's collector would walk them again and again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def fallbacks(request, monkeypatch):
    """A short cut that fails still ends in the right answer, so a test would not see its fault."""
    failures, formatter = [], logging.Formatter()

    def note(message, short_cut, exc_info):
        failures.append(f"{short_cut}: {formatter.formatException(sys.exc_info())}")

    monkeypatch.setattr(logging.getLogger("lmrun.short_cuts"), "debug", note)
    yield failures
    assert not failures or request.node.get_closest_marker("falls_back"), failures[0]


@pytest.fixture
def real_data(monkeypatch):
    if not REAL_DATA:
        pytest.skip("set LMRUN_DATA_DIR to test on the real data")
    monkeypatch.setenv("LMRUN_DATA_DIR", REAL_DATA)
    yield REAL_DATA
    CACHE.clear(Kind.DATA_SET)  # or a later test would find data that it has hidden


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """The real command line in an empty folder, in this process so that JAX starts once."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["lmrun", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as exit_:
            main()
        return Outcome(exit_.value.code or 0, *capsys.readouterr())

    # The command line turns on JAX's cache on disk, which would only slow the other tests.
    folder = jax.config.jax_compilation_cache_dir
    reset_cache()
    yield run
    jax.config.update("jax_compilation_cache_dir", folder)
    reset_cache()
    forget_modules(tmp_path)


@pytest.fixture
def compilations():
    """A list that grows by one with every compilation, cached on disk or not."""
    seen = []

    def listener(event, duration, **details):
        if event == "/jax/core/compile/backend_compile_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listener)
