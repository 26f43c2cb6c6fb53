"""Fits within wide bounds, on which most random starts end far from the best minimum.

The data are simulated. The rules of `auto` for far starts were chosen on `TUNED_ON` alone.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np


class Model(NamedTuple):
    predict: Callable[[Any], Any]
    truth: Any
    lower: Any
    upper: Any
    #: The standard deviation of the measurements.
    noise: float

    def fit(self) -> tuple[Callable[[Any, Any], Any], np.ndarray]:
        """The residual function, and the data for its second argument."""
        exact = np.asarray(jax.jit(lambda x: self.predict(x))(np.array(self.truth, float)))
        data = exact + np.random.default_rng(0).normal(0, self.noise, exact.shape)
        return (lambda x, data: ((self.predict(x) - data) / self.noise).ravel()), data

    @property
    def bounds(self) -> tuple[np.ndarray, ...]:
        return tuple(np.zeros(len(self.truth)) + side for side in (self.lower, self.upper))


def integrated(field: Callable[..., Any], first: Any, times: np.ndarray, rates: Any) -> Any:
    """The states at these times, a row for each species, by an implicit method for stiff ODEs."""
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, rates: jnp.stack(field(t, y, rates))),
        diffrax.Kvaerno5(),
        0.0,
        times[-1],
        None,
        jnp.array(first, float),
        rates,
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        adjoint=diffrax.ForwardMode(),
        max_steps=2000,
        throw=False,
    )
    return solution.ys.T


def signalling(x: Any) -> Any:
    """STAT5A and STAT5B form dimers, which enter the nucleus and return (Boehm et al., 2014)."""
    volumes, specificity = 0.45 / 1.4, 0.107

    def field(t: Any, y: Any, rates: Any) -> list[Any]:
        a, b, aa, ab, bb, inner_aa, inner_ab, inner_bb = y
        decay, out_mixed, out_pure, in_mixed, in_pure, activation = rates
        signal = 1.25e-7 * activation * jnp.exp(-decay * t)
        formed = signal * jnp.stack([a * a, a * b, b * b])
        imported = jnp.stack([in_pure * aa, in_mixed * ab, in_pure * bb])
        exported = jnp.stack([out_pure * inner_aa, out_mixed * inner_ab, out_pure * inner_bb])
        freed = volumes * exported - formed
        monomers = 2 * freed[0] + freed[1], 2 * freed[2] + freed[1]
        return [*monomers, *(formed - imported), *(imported / volumes - exported)]

    times = np.array([0, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 80, 100, 120, 160, 200, 240])
    a, b, aa, ab, bb, *_ = integrated(field, [143.8668, 63.7332, *[0] * 6], times, 10**x)
    active_a, active_b = ab + 2 * specificity * aa, ab + 2 * (1 - specificity) * bb
    all_a, all_b = active_a + specificity * a, active_b + (1 - specificity) * b
    return 100 * jnp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)], axis=1)


def enzyme(x: Any) -> Any:
    """An enzyme binds its substrate, converts it, and is inhibited by the product."""

    def field(t: Any, y: Any, rates: Any) -> list[Any]:
        (substrate, complex_, product), (on, off, conversion, inhibition) = y, rates
        binding = on * substrate * (0.2 - complex_) / (1 + inhibition * product) - off * complex_
        return [-binding, binding - conversion * complex_, conversion * complex_]

    return integrated(field, [1, 0, 0], np.geomspace(0.003, 100, 16), 10**x) * np.c_[[1, 5, 1]]


def robertson(x: Any) -> Any:
    """Robertson's reactions, the classic stiff system, with the scarce species magnified."""

    def field(t: Any, y: Any, rates: Any) -> list[Any]:
        (a, b, c), (slow, medium, fast) = y, rates
        exchange, loss = slow * a - medium * 1e-4 * b * c, fast * 1e-8 * b * b
        return [-exchange, 1e4 * (exchange - loss), loss]

    return integrated(field, [1, 0, 0], np.geomspace(1e-3, 1e4, 15), 10**x)


def gene_circuit(x: Any) -> Any:
    """A protein represses its own transcription."""

    def field(t: Any, y: Any, rates: Any) -> list[Any]:
        (rna, protein), (transcription, rna_decay, translation, protein_decay, threshold) = y, rates
        made = transcription / (1 + (protein / threshold) ** 2)
        return [made - rna_decay * rna, translation * rna - protein_decay * protein]

    return integrated(field, [0, 0], np.geomspace(0.01, 50, 16), 10**x)


def exponentials(x: Any) -> Any:
    """With the logarithms of the amplitudes and of the rates."""
    amplitudes, rates = 10 ** x.reshape(2, -1)
    return jnp.exp(-np.geomspace(0.01, 100, 60)[:, None] * rates) @ amplitudes


def recoveries(x: Any) -> Any:
    """With amplitudes of either sign, and the logarithms of the lifetimes."""
    amplitudes, lifetimes = x.reshape(2, -1)
    return -jnp.expm1(-np.geomspace(1e-3, 1e3, 80)[:, None] / 10**lifetimes) @ amplitudes


def gaussians(x: Any) -> Any:
    heights, places, widths = x.reshape(3, -1)
    return jnp.exp(-0.5 * ((np.linspace(0, 10, 120)[:, None] - places) / widths) ** 2) @ heights


def lorentzians(x: Any) -> Any:
    """On a baseline, which is the last variable."""
    heights, places, widths = x[:-1].reshape(3, -1)
    return 1 / (1 + ((np.linspace(0, 100, 200)[:, None] - places) / widths) ** 2) @ heights + x[-1]


def dose_response(x: Any) -> Any:
    """Two Hill curves on a baseline, with the logarithms of their midpoints."""
    heights, midpoints, slopes = x[:-1].reshape(3, -1)
    doses = np.linspace(-4, 4, 40)[:, None]
    return jax.nn.sigmoid(np.log(10) * slopes * (doses - midpoints)) @ heights + x[-1]


def impedance(x: Any) -> Any:
    """The logarithm of the impedance of a resistor and two depressed arcs in series."""
    (series, *resistances), times, exponents = 10 ** x[:3], 10 ** x[3:5], x[5:]
    frequencies = np.geomspace(1e-3, 1e5, 40)[:, None]
    total = jnp.log(
        series + 1 / (1 + (1j * frequencies * times) ** exponents) @ jnp.stack(resistances)
    )
    return jnp.stack([total.real, total.imag])


def oral_dose(x: Any) -> Any:
    """The level in the blood after a dose, with absorption and a second compartment."""
    absorption, elimination, into_tissue, back, volume = 10**x
    total = elimination + into_tissue + back
    fast = (total + jnp.sqrt(total**2 - 4 * elimination * back)) / 2
    rates = jnp.stack([fast, elimination * back / fast, absorption])
    others = (jnp.roll(rates, 1) - rates) * (jnp.roll(rates, 2) - rates)
    decays = jnp.exp(-np.geomspace(0.05, 48, 25)[:, None] * rates)
    return decays @ (100 * absorption / volume * (back - rates) / others)


def ringing(x: Any) -> Any:
    """Two damped oscillations, with the logarithms of their dampings."""
    amplitudes, dampings, frequencies = x.reshape(3, -1)
    times = np.linspace(0, 6, 100)[:, None]
    return (jnp.exp(-times * 10**dampings) * jnp.cos(frequencies * times)) @ amplitudes


def _each(count: int, *values: float) -> list[float]:
    return np.repeat(values, count).tolist()


TUNED_ON = {
    "signalling": Model(signalling, [-1.569, -4.9, -2.21, -1.786, 4.9, 4.198], -5, 5, 4),
    "enzyme": Model(enzyme, [2, 1.3, 0, 0.7], -5, 5, 0.02),
    "three exponentials": Model(exponentials, [0, 0.3, -0.2, -1.3, -0.2, 0.9], -5, 5, 0.01),
    "three Gaussians": Model(
        gaussians, [2, 3, 1.5, 3.5, 5, 6.4, 0.6, 0.5, 0.8], _each(3, 0, 0, 0.05), 10, 0.05
    ),
    "dose response": Model(
        dose_response,
        [60, -35, -1.5, 1.2, 1.2, 2, 10],
        [*_each(2, -200, -8, 0.1), -200],
        [*_each(2, 200, 8, 10), 200],
        1.5,
    ),
    "ringing": Model(
        ringing, [1, 2, -0.5, 0, 3, 7], _each(2, -10, -3, 0), _each(2, 10, 3, 20), 0.05
    ),
}
KEPT_OUT = {
    "Robertson": Model(robertson, [-1.4, 4, 7.48], [-6, -1, 0], [4, 9, 10], 0.01),
    "gene circuit": Model(gene_circuit, [1.3, 0.8, 0, -1, 0.2], -5, 5, 0.05),
    "four recoveries": Model(
        recoveries, [3, -2, 4, 1.5, -2, -0.7, 0.5, 1.8], _each(4, -20, -5), _each(4, 20, 5), 0.02
    ),
    "four Lorentzians": Model(
        lorentzians,
        [5, 8, 3, 6, 30, 42, 50, 66, 4, 3, 5, 6, 1],
        [*_each(4, 0, 0, 0.1), -10],
        [*_each(4, 50, 100, 50), 10],
        0.1,
    ),
    "impedance": Model(
        impedance, [1, 2, 2.6, -3, -0.5, 0.9, 0.75], [-3] * 3 + [-7, -7, 0.3, 0.3],
        [7] * 3 + [3, 3, 1, 1], 0.01,
    ),
    "oral dose": Model(oral_dose, [0.4, -0.6, -0.3, -0.8, 1], -5, 5, 0.05),
}  # fmt: skip
MODELS = TUNED_ON | KEPT_OUT
