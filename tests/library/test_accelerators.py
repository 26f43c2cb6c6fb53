"""The paths that an accelerator takes. Without one, the CPU is made to take them."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lmrun
from lmrun._driver.prepare import prepare
from lmrun._examples.sources import Streamed
from lmrun._support import device
from lmrun.problems.nmf import Nmf


@pytest.fixture
def as_accelerator(monkeypatch):
    """Call it with the bytes of the device's memory."""

    def pretend(room=1e10):
        monkeypatch.setattr(device, "_CPU", "none")
        for module in (device, sys.modules["lmrun._examples.sources"]):
            monkeypatch.setattr(module, "accelerator_bytes", lambda: room)
        # NumPy cannot read the buffers of an accelerator.
        monkeypatch.setitem(sys.modules, "jax.experimental.buffer_callback", None)
        lmrun.clear_cache()

    yield pretend
    lmrun.clear_cache()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nmf", "mnist", "examples_in_a_file", "sparse", "batch"])
def test_five_jobs_keep_their_method_and_their_answer(as_accelerator, tmp_path, name):
    was_double = jax.config.jax_enable_x64
    import accelerator

    jax.config.update("jax_enable_x64", was_double)
    objective, method = accelerator.outcome(accelerator.JOBS[name](0.02, tmp_path)())
    as_accelerator()
    found = accelerator.outcome(accelerator.JOBS[name](0.02, tmp_path)())
    assert found == (pytest.approx(objective, rel=1e-6), method)


@pytest.mark.parametrize(("room", "is_streamed"), [(1e5, True), (1e9, False)])
def test_a_memmap_stays_on_the_host_if_it_is_too_large(as_accelerator, tmp_path, room, is_streamed):
    as_accelerator(room)
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(2000, 3)))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r")
    y = np.sin(rows.sum(axis=1))
    misfit = lmrun.Examples(lambda w, row, y: w @ row - y, rows, y)
    assert isinstance(misfit.source.arrays[0], Streamed) == is_streamed
    result = lmrun.least_squares(misfit, np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, np.linalg.lstsq(rows, y)[0], rtol=1e-10)


@pytest.mark.parametrize(("count", "in_file"), [(20_000, True), (20_000, False), (80_000, False)])
def test_examples_get_the_method_of_the_cpu(as_accelerator, x64, tmp_path, count, in_file):
    np.save(tmp_path / "rows.npy", np.random.default_rng(0).normal(size=(count, 60)))
    rows = np.load(tmp_path / "rows.npy", mmap_mode="r" if in_file else None)

    def method():
        misfit = lmrun.Examples(lambda w, row: jnp.tanh(w @ row) - 0.5, rows)
        oracles, x0, _ = prepare(lmrun.Problem(c=misfit, x0=np.zeros(60)))
        return lmrun.solvers.Auto().configure(oracles, x0).describe()

    on_cpu = method()
    as_accelerator()
    assert method() == on_cpu


@pytest.mark.slow
def test_numba_kernels_get_copies(as_accelerator):
    as_accelerator()
    sizes = dict(rank=3, data="synthetic", users=20, items=30, ratings=200)
    by_numba, by_jax = (
        lmrun.solve(Nmf(**sizes, kernels=kernels).build(), "pg", lmrun.Stop(iterations=10))
        for kernels in ("numba", "auto")
    )
    assert by_numba.objective == pytest.approx(by_jax.objective, rel=1e-10)


@pytest.mark.slow
def test_a_pure_solve_keeps_its_wide_band(as_accelerator, x64):
    as_accelerator()
    x = np.linspace(1, 2, 600)

    def c(z):
        return jnp.concatenate([z[2:] * z[:-2] - x[2:] * x[:-2], z - x])

    solution = lmrun.functional.least_squares(c, np.ones(600), solver=lmrun.solvers.Auto("banded"))
    np.testing.assert_allclose(solution.x, x, rtol=1e-10)


@pytest.mark.parametrize(("asked", "expected"), [(None, "highest"), ("bfloat16", "bfloat16")])
def test_products_have_full_precision_unless_the_user_has_chosen(as_accelerator, asked, expected):
    as_accelerator()
    seen = set()

    def c(x):
        seen.add(jax.default_matmul_precision.value)
        return np.eye(2) @ x - 1

    with jax.default_matmul_precision(asked):
        assert lmrun.least_squares(c, np.zeros(2)).success
    assert seen == {expected}


def test_a_problem_is_measured_against_the_memory_of_the_device(as_accelerator):
    as_accelerator(1e8)
    with pytest.raises(lmrun.InputError, match=r"may use 0\.1 GB on its device"):
        Nmf()
