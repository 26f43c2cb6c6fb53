"""Fit the rates of a predator–prey model to noisy counts. It needs `pip install diffrax`."""

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.integrate import odeint

import lmrun


def growth(t: float, populations: Array, rates: dict[str, Array]) -> list[Array]:
    prey, predators = populations
    return [
        prey * (rates["birth"] - rates["predation"] * predators),
        predators * (rates["conversion"] * prey - rates["death"]),
    ]


def residual(rates: dict[str, Array], times: Array, counts: Array) -> Array:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        t0=times[0],
        t1=times[-1],
        dt0=None,
        y0=[1.0, 1.0],
        args=rates,
        saveat=diffrax.SaveAt(ts=times),
        # Loose tolerances would make the objective rough.
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
        # The default adjoint works too, but forward mode is faster for a few parameters.
        adjoint=diffrax.ForwardMode(),
        # A trial that the integrator cannot finish is then rejected, and the fit goes on.
        throw=False,
    )
    return jnp.stack(solution.ys, axis=1) - counts


truth = {"birth": 1.5, "predation": 1.0, "conversion": 1.0, "death": 3.0}
times = np.linspace(0, 10, 60)
counts = odeint(growth, [1.0, 1.0], times, (truth,), tfirst=True)
counts += np.random.default_rng(0).normal(0, 0.1, counts.shape)

start = {"birth": 1.3, "predation": 1.2, "conversion": 0.8, "death": 2.6}
result = lmrun.least_squares(residual, start, args=(times, counts), bounds=(0, None))
print(result.summary())
