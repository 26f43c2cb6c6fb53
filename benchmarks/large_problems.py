"""Large problems as a user would write them, for the benchmark, the ablation and the tests."""

from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from scipy.signal import lfilter
from scipy.special import expit

from lmrun import Problem
from lmrun.losses import Logistic
from lmrun.problems.pinn import perceptron
from lmrun.regularizers import L1, NonNegative, NuclearNorm

BRATU_LAMBDA = 6.0


def _bratu(u: Any) -> Any:
    padded = jnp.pad(u, 1)
    neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return 4 * u - neighbours - BRATU_LAMBDA * jnp.exp(u) / (len(u) + 1) ** 2


def bratu(side: int = 100) -> Problem:
    """−Δu = λ·exp(u) on the unit square, with u = 0 on its boundary."""
    return Problem(c=_bratu, x0=np.zeros((side, side)))


def bratu_by_newton(side: int, tolerance: float) -> np.ndarray:
    """With SuperLU, until the sum of squares is within `tolerance`."""
    line = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    laplacian, u = scipy.sparse.kronsum(line, line, "csc"), np.zeros(side**2)
    while True:
        source = BRATU_LAMBDA * np.exp(u) / (side + 1) ** 2
        if (residual := laplacian @ u - source) @ residual <= tolerance:
            return u.reshape(side, side)
        jacobian = laplacian - scipy.sparse.diags_array(source, format="csc")
        u -= scipy.sparse.linalg.splu(jacobian, "MMD_AT_PLUS_A").solve(residual)


def peaks(x: Any, t: Any, y: Any, numpy: Any = jnp) -> Any:
    """Curves that share a peak's width and a decay, and have a height, a place and a level each."""
    (width, rate), (height, place, level) = x[:2], x[2:].reshape(-1, 3).T[:, :, None]
    return (
        height * numpy.exp(-(((t - place) / width) ** 2)) + level * numpy.exp(-rate * t) - y
    ).ravel()


def global_fit(seed: int, curves: int = 300, points: int = 100) -> Problem:
    random, t = np.random.default_rng(seed), np.linspace(0, 1, points)
    own = random.uniform([1.5, 0.35, 0.5], [3, 0.65, 1.5], (curves, 3))
    y = peaks(np.append([0.1, 1.5], own), t, 0, np).reshape(curves, points)
    guesses = np.stack([np.full(curves, 1.5), t[y.argmax(axis=1)], np.ones(curves)], axis=1)
    x0 = np.append([0.15, 1.0], guesses)
    return Problem(c=peaks, x0=x0, args=(t, y + random.normal(0, 0.05, y.shape)))


def global_fit_pattern(curves: int, points: int) -> Any:
    own = scipy.sparse.kron(scipy.sparse.eye_array(curves), np.ones((points, 3)), "csr")
    return scipy.sparse.hstack([np.ones((curves * points, 2)), own], "csr")


def linear(x: Any, a: Any, b: Any) -> Any:
    return a @ x - b


def _spikes(random: np.random.Generator, size: int, count: int) -> np.ndarray:
    return random.permutation(np.pad(random.uniform(0.5, 2, count), (0, size - count)))


def deconvolution(seed: int, rows: int = 1000, columns: int = 5000) -> Problem:
    """Nonnegative spikes, blurred by a Gaussian kernel that is five samples wide."""
    random = np.random.default_rng(seed)
    distances = np.linspace(0, rows, rows)[:, None] - np.linspace(0, rows, columns)
    a = np.exp(-((distances / 5) ** 2) / 2)
    b = a @ _spikes(random, columns, rows // 30) + random.normal(0, 0.01, rows)
    return Problem(c=linear, x0=np.zeros(columns), args=(a, b), g=NonNegative())


def _correlated(random: np.random.Generator, rows: int, columns: int) -> tuple[Any, Any]:
    """Features whose neighbours have a correlation of 0.95, and a sparse combination of them."""
    a = lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], random.normal(size=(rows, columns)))
    return a, a @ (_spikes(random, columns, rows // 20) * random.choice([-1, 1], columns))


def lasso(seed: int, rows: int = 1000, columns: int = 5000) -> Problem:
    """With a hundredth of the weight at which the solution would be 0."""
    random = np.random.default_rng(seed)
    a, signal = _correlated(random, rows, columns)
    b = signal + random.normal(size=rows)
    return Problem(c=linear, x0=np.zeros(columns), args=(a, b), g=L1(np.abs(b @ a).max() / 50))


def classification(seed: int, rows: int = 1000, columns: int = 5000) -> Problem:
    """Logistic regression, with the same share of the ℓ1 weight."""
    random = np.random.default_rng(seed)
    a, signal = _correlated(random, rows, columns)
    labels = random.random(rows) < expit(signal)
    g = L1(np.abs((labels - 0.5) @ a).max() / rows / 100)
    return Problem(c=linear, x0=np.zeros(columns), args=(a, 0.0), h=Logistic(labels), g=g)


def _observed(x: Any, mask: Any, y: Any) -> Any:
    return mask * (x - y)


def completion(seed: int, side: int = 150) -> Problem:
    """A matrix of rank 5 from 30% of its entries."""
    random = np.random.default_rng(seed)
    y = random.normal(size=(side, 5)) @ random.normal(size=(5, side))
    y, mask = y + random.normal(0, 0.1, y.shape), 1.0 * (random.random(y.shape) < 0.3)
    return Problem(c=_observed, x0=np.zeros_like(y), args=(mask, y), g=NuclearNorm(2.0))


def _network(layers: Any, inputs: Any, targets: Any) -> Any:
    return perceptron(layers, inputs)[:, 0] - targets


def network(seed: int, widths: tuple[int, ...] = (1, 24, 24, 1), samples: int = 400) -> Problem:
    """A smooth function, learnt by a network. With the default widths that has 673 weights."""
    random = np.random.default_rng(seed)
    inputs = random.uniform(-1, 1, (samples, widths[0]))
    targets = np.sin(6 * inputs[:, 0]) * np.exp(inputs[:, -1] ** 2) / 2
    shapes = pairwise(widths)
    layers = [(random.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in shapes]
    return Problem(c=_network, x0=jax.tree.map(np.array, layers), args=(inputs, targets))
