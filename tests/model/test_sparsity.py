"""The pattern that is found in a program, against the Jacobian that JAX computes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack

import lmrun
from lmrun import InputError, Problem, Stop
from lmrun._driver.prepare import prepare
from lmrun._jaxpr.sparsity.detection import detect_pattern
from lmrun._sparse.sparsity import has_sparse_square
from lmrun.solvers import Auto

SIZE, RANDOM = 24, np.random.default_rng(0)
I, J = RANDOM.integers(SIZE, size=(2, 30))  # noqa: E741
MATRIX = RANDOM.normal(size=(10, SIZE)) * (RANDOM.random((10, SIZE)) < 0.2)
STENCIL = np.array([[0.0, 1, 0], [1, -4, 1], [0, 1, 0]])


@jax.custom_jvp
def with_another_rule(x):
    return x


with_another_rule.defjvp(lambda x, u: (x[0], u[0] + jnp.roll(u[0], 3)))


@jax.custom_vjp
def with_a_reverse_rule(x):
    return jnp.sin(x)


with_a_reverse_rule.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda cos, v: (cos * v,))


def blocks(x):
    return x.reshape(6, 2, 2) + 5 * jnp.eye(2)


def fill_by_loop(x):
    return lax.fori_loop(1, SIZE, lambda k, out: out.at[k].set(x[k] * x[k - 1]), jnp.zeros(SIZE))


#: The pattern must be the very one of these.
EXACT = {
    "gather": lambda x, i, j: x[i] * jnp.sin(x[j]),
    "closed-over indices": lambda x, i, j: x[I] - x[J] ** 2,
    "computed indices": lambda x, i, j: x[(3 * i + j) % SIZE] + x[jnp.argsort(j)[0]] * x[-1 - i],
    "rows": lambda x, i, j: jnp.linalg.norm(
        x.reshape(8, 3)[i % 8] + x.reshape(3, 8).T[j % 8], axis=1
    ),
    "vmap": lambda x, i, j: jax.vmap(lambda a, b: x[a] * x[b])(i, j),
    "vmap of windows": lambda x, i, j: jax.vmap(lambda a: lax.dynamic_slice(x, [a], [3]))(i),
    "along an axis": lambda x, i, j: jnp.take_along_axis(x.reshape(6, 4), i.reshape(6, 5) % 4, 1),
    "outside, filled": lambda x, i, j: x.at[i + 10].get(mode="fill", fill_value=0),
    "outside, clipped": lambda x, i, j: x.at[i + 10].get(mode="clip"),
    "segment sum": lambda x, i, j: jax.ops.segment_sum(x[i] ** 2, j, 20),
    "scatter": lambda x, i, j: x.at[np.array([3, 7])].set(x[:2] ** 2).at[i[:5]].add(x[j[:5]]),
    "scatter of rows": lambda x, i, j: jnp.zeros((5, 3)).at[i[:8] % 5].add(x.reshape(8, 3) ** 2),
    "boundary values": lambda x, i, j: jnp.diff(x.reshape(4, 6).at[:, 0].set(1.0), 2),
    "stencil": lambda x, i, j: (
        jnp.roll(x, 5) - jnp.pad(x, 1, "wrap")[2:] * jnp.pad(x, 1, "edge")[:-2]
    ),
    "convolution": lambda x, i, j: jax.scipy.signal.convolve2d(x.reshape(4, 6), STENCIL, "same"),
    "a stencil of variables": lambda x, i, j: jnp.convolve(x[2:], x[:2], "valid"),
    "sparse matrix": lambda x, i, j: [MATRIX @ jnp.exp(x), x @ MATRIX.T],
    "batched products": lambda x, i, j: blocks(x) @ blocks(x)[::-1],
    "einsum": lambda x, i, j: jnp.einsum("abc,db->dca", x.reshape(2, 4, 3), MATRIX[:5, :4]),
    "mask": lambda x, i, j: [jnp.where(i > 9, x[i], x[j]), (j > 9) * x[i]],
    "tile and repeat": lambda x, i, j: jnp.tile(x[:4], 6) * jnp.repeat(x[4:10], 4),
    "complex": lambda x, i, j: jnp.exp(x[i] + 1j * x[::-1][i]),
    "map": lambda x, i, j: lax.map(lambda pair: x[pair[0]] * x[pair[1]], (i, j)),
    "scan": lambda x, i, j: lax.scan(lambda a, b: (b, a * b), x[:3], x.reshape(8, 3), reverse=True)[
        1
    ],
    "loop": lambda x, i, j: fill_by_loop(x),
    "known branch": lambda x, i, j: lax.cond(i[0] >= 0, jnp.sin, jnp.flip, x),
    "checkpoint": lambda x, i, j: jax.checkpoint(lambda x: jnp.sin(x)[i])(x),
    "custom rule": lambda x, i, j: with_another_rule(x),
    "reverse rule": lambda x, i, j: with_a_reverse_rule(x)[i],
}
#: The pattern must hold at every point, and have at most this share of the entries.
SAFE = {
    "branch on x": (lambda x, i, j: lax.cond(x[0] > 0, jnp.sin, jnp.flip, x), 0.1),
    "kinks": (lambda x, i, j: jnp.maximum(x[i], x[j]) + jax.nn.relu(x[0]), 0.2),
    "row maximum": (lambda x, i, j: x.reshape(6, 4).max(axis=1), 0.2),
    "small solves": (lambda x, i, j: jnp.linalg.solve(blocks(x), jnp.ones((6, 2, 1))), 0.2),
    "small Cholesky": (lambda x, i, j: jnp.linalg.cholesky(blocks(x) @ blocks(x).mT), 0.2),
    "FFT of rows": (lambda x, i, j: jnp.fft.fft(x.reshape(6, 4)), 0.2),
    "cumsum of rows": (lambda x, i, j: jnp.cumsum(x.reshape(6, 4) ** 2, axis=1), 0.2),
    "sorted rows": (lambda x, i, j: jnp.sort(x.reshape(6, 4), axis=1), 0.2),
    "index from x": (lambda x, i, j: x[jnp.argmax(x)] + x[:3], 1),
    "scatter by x": (lambda x, i, j: jnp.zeros(3).at[(x[:9] > 0) * 2].add(x[:9]), 0.4),
    "update by x": (lambda x, i, j: lax.dynamic_update_slice(x, x[:2], [jnp.argmin(x)]), 0.2),
    "interpolation": (lambda x, i, j: jnp.interp(x[:4], jnp.linspace(-2, 2, 20), x[4:]), 0.9),
    "pooling": (lambda x, i, j: lax.reduce_window(x, 0.0, lax.add, [3], [1], "VALID"), 1),
    "product": (lambda x, i, j: x.reshape(6, 4).prod(axis=1), 0.2),
}


def jvp(oracles, x, u):
    return oracles.jvp(oracles.evaluate(x), u)


def found_and_true(residual):
    oracles, _, _ = prepare(Problem(c=residual, x0=np.ones(SIZE), args=(I, J)))
    rows = jax.jit(jax.vmap(jax.jacrev(oracles.jacobian.c)))
    points = np.random.default_rng(1).normal(size=(30, SIZE))
    found = detect_pattern(jvp, oracles, oracles.outputs.size, SIZE)
    return found.toarray(), np.any(rows(points) != 0, axis=0)


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_that_of_the_jacobian(x64, name):
    np.testing.assert_array_equal(*found_and_true(EXACT[name]))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAFE)
def test_a_pattern_that_depends_on_x_leaves_nothing_out(x64, name):
    residual, share = SAFE[name]
    found, true = found_and_true(residual)
    assert not (true & ~found).any()
    assert found.mean() <= share


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_chains_of_operations(x64, seed):
    chosen = np.random.default_rng(seed).choice(sorted(EXACT.keys() - {"complex"}), 3)

    def chain(x, i, j):
        for name in chosen:
            x = jnp.resize(
                jnp.hstack([a.ravel() for a in jax.tree.leaves(EXACT[name](x, i, j))]), SIZE
            )
            x = jnp.tanh(x)
        return x

    found, true = found_and_true(chain)
    assert not (true & ~found).any()


def ring(x, target):
    return [x**3 + jnp.roll(x, 200) + x - target, 0.5 * (x - 0.7)]


RING = np.ones(600), (RANDOM.normal(2, 0.3, 600),)
RING_PATTERN = scipy.sparse.csr_array(
    np.vstack([np.eye(600) + np.roll(np.eye(600), 200, 0), np.eye(600)])
)


def numpy_ring(x, target):
    numpy_ring.calls += 1
    return np.hstack([x**3 + np.roll(x, 200) + x - target, 0.5 * (x - 0.7)])


numpy_ring.calls = 0


def ring_jacobian(x, target):
    rest = scipy.sparse.diags_array(3 * x**2), -0.5 * scipy.sparse.eye_array(600)
    return RING_PATTERN + scipy.sparse.vstack(rest)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"jac": scheme, "sparsity": RING_PATTERN} for scheme in ("2-point", "3-point", "cs")]
    + [{"jac": ring_jacobian}],
    ids=["2-point", "3-point", "cs", "a sparse jac"],
)
def test_a_numpy_model_uses_its_pattern_and_stays_within_its_bounds(options):
    def guarded(x, target):
        assert (x.real <= 0.8).all()
        return numpy_ring(x, target)

    numpy_ring.calls, bounds = 0, (None, 0.8)
    result = lmrun.least_squares(guarded, 0.8 * RING[0], RING[1], bounds, **options)
    assert (result.success, "sparse factorisation" in result.method) == (True, True)
    assert numpy_ring.calls < 400  # a single dense Jacobian would take 600
    slope, is_held = numpy_ring(result.x, *RING[1]) @ ring_jacobian(result.x, None), result.x == 0.8
    assert 0 < is_held.sum() < 600
    assert slope[is_held].max() < 0
    np.testing.assert_allclose(slope[~is_held], 0, atol=1e-6)


@pytest.mark.slow
def test_an_operation_that_hides_its_pattern_falls_back_unless_that_is_given():
    def hidden(x, target):
        return ring(jnp.fft.ifft(jnp.fft.fft(x)).real, target)

    plain = lmrun.least_squares(hidden, *RING)
    given = lmrun.least_squares(hidden, *RING, sparsity=RING_PATTERN.toarray())
    assert ("CG" in plain.method, "sparse" in given.method) == (True, True)
    np.testing.assert_allclose(plain.x, given.x, atol=1e-9)
    with pytest.raises(InputError, match="give it as sparsity"):
        lmrun.least_squares(hidden, *RING, solver=Auto("sparse"))


@pytest.mark.slow
def test_a_pattern_that_products_refute_is_not_used(monkeypatch):
    lacking = scipy.sparse.csr_array(np.tile(np.eye(600, dtype=bool), (2, 1)))
    monkeypatch.setattr("lmrun._model.sparsity.detect_pattern", lambda *_: lacking)
    assert "CG" in lmrun.least_squares(ring, *RING, stop=Stop(iterations=0)).method


@pytest.mark.parametrize("jac", [None, "2-point"])
@pytest.mark.parametrize(
    ("sparsity", "message"),
    [
        (RING_PATTERN * (np.arange(1200) != 17)[:, None], r"1 of its rows. The first is row 17"),
        (RING_PATTERN.T, r"shape \(600, 1200\). It must have \(1200, 600\)"),
        ("auto", "must be a sparse array"),
    ],
)
def test_a_wrong_pattern_is_refused(jac, sparsity, message):
    given = sparsity if isinstance(sparsity, str) else sparsity.toarray()
    with pytest.raises(InputError, match=message):
        lmrun.least_squares(numpy_ring if jac else ring, *RING, jac=jac, sparsity=given)


def test_long_rows_count_as_sparse_only_if_they_share_their_variables():
    sums = kron(eye_array(250), np.ones((1, 250)))  # over each row of a square of variables
    crossing = vstack([eye_array(250**2), sums, kron(np.ones((1, 250)), eye_array(250))])
    band = diags_array([1.0] * 100, offsets=range(100), shape=(5000, 5099))
    assert not has_sparse_square(csr_array(crossing.tocsr(), dtype=bool))
    assert has_sparse_square(csr_array(band.tocsr(), dtype=bool))
