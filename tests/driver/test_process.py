"""A solve among other things: threads, signals, caches on disk and other back ends."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import SMALL_WAVE, in_subprocess
from threadpoolctl import threadpool_info, threadpool_limits

import lmrun
from lmrun import Stop, least_squares
from lmrun.machine import single_threaded_blas


def blas_threads():
    """CVXPY brings a BLAS that was built without threads."""
    pools = (pool for pool in threadpool_info() if pool.get("threading_layer") != "disabled")
    return {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}


def test_overlapping_solves_leave_blas_as_it_was():
    with single_threaded_blas():  # loads the libraries
        pass
    with threadpool_limits(2, "blas"):
        first, second = single_threaded_blas(), single_threaded_blas()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert blas_threads() == {1}
        second.__exit__(None, None, None)
        assert blas_threads() == {2}

        with ThreadPoolExecutor(4) as pool:
            results = pool.map(
                lambda y: least_squares(lambda x, y: jnp.exp(x) - y, 0.0, (y,)), np.arange(2.0, 18)
            )
            np.testing.assert_allclose([r.x for r in results], np.log(np.arange(2, 18)))
        assert blas_threads() == {2}


@pytest.mark.parametrize("jac", [None, "2-point"])
def test_ctrl_c_inside_a_callback_is_a_keyboard_interrupt(jac):
    calls = []

    def exp(x):
        calls.append(x)
        if len(calls) == 4:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return np.exp(np.asarray(x)) - 2

    traced = jax.custom_jvp(lambda x: jax.pure_callback(exp, x, x))
    traced.defjvps(lambda u, value, x: (value + 2) * u)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            least_squares(exp if jac else traced, [5.0], jac=jac)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
def test_nmf_needs_no_writable_folder():
    script = (
        "import numba.core.caching as caching\n"
        "def refuse(self): raise PermissionError\n"
        "caching._CacheLocator.ensure_cache_path = refuse\n"
        "import lmrun, lmrun.problems.nmf as nmf\n"
        "problem = nmf.Nmf(rank=2, data='synthetic', users=9, items=9, ratings=40).build()\n"
        "assert lmrun.solve(problem, 'pg', lmrun.Stop(iterations=1)).iterations == 1"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


@pytest.mark.slow
def test_a_torn_entry_of_the_compilation_cache_is_replaced(tmp_path):
    def solve():
        environment = os.environ | {"LMRUN_CACHE_DIR": str(tmp_path / "cache")}
        arguments = "solve", *SMALL_WAVE, "solver=pg", "stop.iterations=1"
        status, _, err = in_subprocess(*arguments, cwd=tmp_path, env=environment)
        assert (status, "Warning" in err) == (0, False)

    solve()
    (entry,) = Path(tmp_path, "cache", "compiled").glob("jit__advance*-cache")
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: whole // 2])
    solve()
    assert entry.stat().st_size > 0.9 * whole


@pytest.mark.slow
def test_the_method_does_not_depend_on_where_the_model_runs(monkeypatch):
    monkeypatch.setattr("jax.default_backend", lambda: "gpu")
    problem = lmrun.Problem(c=lambda x: [x - 1, jnp.diff(x, 2)], x0=np.zeros(600))
    assert "half-bandwidth 2" in lmrun.solve(problem, stop=Stop(iterations=1)).method
