"""Each short cut can be turned off, and none can turn a sound model into an error."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import lmrun
from lmrun import least_squares, least_squares_many
from lmrun._jaxpr import numpy_rules

T = np.linspace(0, 3, 20)
Y = 2 * np.exp(-0.8 * T) + 0.05 * np.random.default_rng(0).normal(size=(8, 20))


def decay(p, y):
    return p[0] * jnp.exp(-p[1] * T) - y


def test_plain_solves_give_equal_bits_whatever_went_before(monkeypatch):
    def plain():
        with monkeypatch.context() as patch:
            patch.setenv("LMRUN_PLAIN", "1")
            result = least_squares(decay, [1, 1], (Y[0],))
            fits = least_squares_many(decay, [1, 1], (Y[:2],))
        assert {result.route, *fits.route} == {"plain"}
        assert fits.x[0].tobytes() == result.x.tobytes()
        return result.x.tobytes(), result.objective, result.standard_errors().tobytes()

    before = plain()
    assert least_squares(decay, [1, 1], (Y[1],)).route == "host"
    assert plain() == before


def by_scan(rate):
    return lax.scan(lambda value, _: (value * (1 - rate / 9), value), 1.0, length=20)[1]


@pytest.mark.parametrize(
    "model",
    [
        lambda rate: jnp.interp(rate * T, 2 * T, np.exp(-2 * T)),
        pytest.param(by_scan, marks=pytest.mark.slow),
        pytest.param(jax.jit(by_scan), marks=pytest.mark.slow),
    ],
    ids=["a table", "a scan", "a scan under jit"],
)
def test_the_check_of_each_fit_compiles_nothing(compilations, model):
    for index, y in enumerate(Y / 2):
        if index == 1:
            compilations.clear()
        result = least_squares(lambda rate, y: model(rate) - y, 1.0, (y,))
    assert (result.success, result.route, compilations) == (True, "host", [])


def broken(*arguments, **options):
    raise RuntimeError("a fault in a short cut")


@pytest.mark.slow
@pytest.mark.parametrize(
    "short_cut",
    [
        "lmrun._jaxpr.interpreter.numpy_function",
        "lmrun._jaxpr.hoisting.trace_abstract",
        "lmrun._jaxpr.kernels.with_rule",
        "lmrun._jaxpr.summary.nested_in",
        "lmrun._jaxpr.fingerprint.is_callback",
        "lmrun._batch.chunks.run_to_end",
    ],
)
@pytest.mark.falls_back
def test_an_exception_in_a_short_cut_falls_back(monkeypatch, fallbacks, short_cut):
    monkeypatch.setattr(short_cut, broken)
    lmrun.clear_cache()
    t = np.linspace(1, 2, 9)

    def fit(rate):
        return least_squares(lambda p: jnp.exp(p * t) - jnp.exp(rate * jnp.asarray(t)), 0.0)

    for rate in np.linspace(0.1, 0.6, 6).tolist():
        assert fit(rate).x == pytest.approx(rate)
    fits = least_squares_many(lambda p, y: p * t - y, 0.0, (np.outer([1, 2], t),))
    np.testing.assert_allclose(fits.x, [1, 2])
    assert any("a fault in a short cut" in failure for failure in fallbacks)
    lmrun.clear_cache()  # of what was made without the short cut


@pytest.mark.slow
def test_a_jax_without_its_unstable_modules_gives_the_same_answers():
    """A loop of fits, a model with a long scan, a wide band and a sparse problem."""
    code = """if True:
        import sys, jax, jax.extend, numpy as np, jax.numpy as jnp
        for name in ("xla_metadata", "buffer_callback"):
            sys.modules[f"jax.experimental.{name}"] = None
        del jax.extend.core.get_opaque_trace_state
        from lmrun import least_squares

        def decay(rate):
            return jax.lax.scan(lambda v, _: (v * (1 - rate), v), 1.0, length=30)[1]

        for rate in np.linspace(0.1, 0.3, 5):
            fit = least_squares(lambda p, y: decay(p) - y, 0.2, ((1 - rate) ** np.arange(30),))
            assert fit.success and abs(fit.x - rate) < 1e-12
        x = np.linspace(1, 2, 600)
        for method, shift in ("banded", 2), ("sparse", 200):
            def c(v):
                return jnp.concatenate([v**2, v[shift:] * v[:-shift]])
            y = np.concatenate([x**2, x[shift:] * x[:-shift]])
            fit = least_squares(lambda v: c(v) - y, np.ones(600))
            assert fit.success and method in fit.method and np.allclose(fit.x, x, 1e-12)
    """
    subprocess.run([sys.executable, "-P", "-c", code], check=True, timeout=300)


@pytest.mark.falls_back
def test_a_wrong_value_from_the_interpreter_ends_in_a_plain_solve(monkeypatch):
    monkeypatch.setitem(numpy_rules.ELEMENTWISE, "cbrt", np.sqrt)
    result = least_squares(lambda p: jnp.cbrt(p) - 2, 1.0)
    assert (result.success, result.route) == (True, "plain")
    assert result.x == pytest.approx(8)


def keys_from_a_scan():
    keys = lax.scan(lambda key, _: tuple(jax.random.split(key)), jax.random.key(0), length=3)[1]
    return jax.vmap(jax.random.normal)(keys)


def long_switch():
    branches = [lambda k=k: 1.0 * k for k in range(70)]
    return jax.vmap(lambda index: lax.switch(index, branches))(jnp.array([3, 69]))


@pytest.mark.parametrize(
    "model",
    [
        lambda a: a * keys_from_a_scan(),
        lambda a: a * long_switch(),
        lambda a: jnp.sqrt(-(a + 0j)),
        lambda a: jnp.log(-(a + 0j)),
    ],
    ids=["keys from a scan", "a long switch", "a root on its cut", "a logarithm on its cut"],
)
def test_the_interpreter_lacks_no_case(x64, model):
    y = np.asarray(model(jnp.array(2.0)))
    result = least_squares(lambda a: model(jnp.asarray(a)) - y, 1.0)
    assert (result.success, result.route) == (True, "host")
    assert result.x == pytest.approx(2)


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="an earlier XLA never declines")
def test_xla_grants_the_request_for_one_kernel():
    """XLA declines in silence, but for its log. A large product shows that the log says so."""
    code = """if True:
        import sys, jax, numpy as np, lmrun
        from lmrun._jaxpr import kernels
        def residual(p, y):
            return p[0] * t ** p[1] + p[2] * np.sin(5 * t) + p[3] - y
        t = np.linspace(1, 3, 200)
        rows = t**2 + np.arange(4)[:, None] + np.cos(9 * t)
        fits = lmrun.least_squares_many(residual, [1, 1, 0, 0], (rows,))
        print(fits.route[0], "ends", file=sys.stderr, flush=True)
        kernels.product_as_sum = lambda eqn: None
        square = kernels.as_one_kernel(lambda a: a @ a)
        jax.jit(square, compiler_options=kernels.KERNEL_OPTIONS)(np.eye(300))
    """
    logs = {"TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "thunk_emitter=3"}
    command = [sys.executable, "-P", "-c", code]
    done = subprocess.run(command, env=os.environ | logs, capture_output=True, text=True)
    ours, control = done.stderr.split("batch ends")
    assert ("as a call thunk" in ours, "as a call thunk" in control) == (False, True)


@pytest.mark.slow
@pytest.mark.parametrize("damage", ["an empty index", "a torn file", "a full disk"])
def test_numbas_cache_may_be_broken(tmp_path, monkeypatch, damage):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "loops.py").write_text("def double(x):\n    return 2 * x\n")
    code = "from lmrun._support.numba_kernels import kernel; import loops\n"
    code += "assert kernel(loops.double)(2) == kernel(loops.double, 'f8(f8)')(2.0) == 4"

    def run(prelude=""):
        subprocess.run([sys.executable, "-c", prelude + code], cwd=tmp_path, check=True)

    if damage == "a full disk":
        run("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1, 1))\n")
        return
    run()
    files = list(tmp_path.rglob("*.nbi" if "index" in damage else "*.nbc"))
    assert files
    for file in files:
        file.write_bytes(b"")
    run()
    assert all(file.stat().st_size for file in files)


@pytest.mark.slow
def test_numba_leaves_no_file_beside_the_source(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in "HOME", "XDG_CACHE_HOME":
        monkeypatch.setenv(name, str(tmp_path / "home"))
    (source := tmp_path / "source").mkdir()
    (source / "loops.py").write_text("def double(x):\n    return 2 * x\n")
    code = "from lmrun._support.numba_kernels import kernel; import loops; kernel(loops.double)(2)"
    subprocess.run([sys.executable, "-B", "-c", code], cwd=source, check=True)
    assert [file.name for file in source.iterdir()] == ["loops.py"]
    assert any(tmp_path.rglob("*.nbi"))
