"""Tune the weight of an ℓ1 term by gradient descent on a validation loss, through the solve."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import lmrun


def residual(weights: Array, inputs: Array, response: Array) -> Array:
    return jnp.tanh(inputs @ weights) - response


random = np.random.default_rng(0)
inputs, truth = random.normal(size=(240, 15)), np.zeros(15)
truth[[2, 7, 11]] = 0.6, -0.5, 0.4
response = np.tanh(inputs @ truth) + random.normal(0, 0.2, 240)
training, validation = (inputs[:40], response[:40]), (inputs[40:], response[40:])


def validation_loss(log_weight: Array) -> tuple[Array, lmrun.functional.Solution]:
    penalty = lmrun.regularizers.L1(jnp.exp(log_weight))
    solution = lmrun.functional.least_squares(residual, np.zeros(15), training, regularizer=penalty)
    return jnp.log(jnp.mean(residual(solution.x, *validation) ** 2)), solution


with_gradient = jax.jit(jax.value_and_grad(validation_loss, has_aux=True))
log_weight = np.log(np.float32(0.1))
for step in range(41):
    (loss, result), gradient = with_gradient(log_weight)
    if step % 10 == 0:
        kept = np.count_nonzero(result.x)
        print(f"weight {np.exp(log_weight):.3f}: error {np.exp(loss):.4f} with {kept} inputs")
    log_weight -= 10 * np.asarray(gradient)

grid = np.linspace(-4, 2, 61, dtype=np.float32)
best = min(with_gradient(point)[0][0] for point in grid)
print(
    f"which is {'near' if loss < best + 0.01 else 'above'} the best of a grid, {np.exp(best):.4f}"
)
