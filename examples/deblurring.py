"""Sharpen a blurred and noisy image by total variation, and draw it as deblurring.png."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax import Array

import lmrun
from lmrun.losses import Norms, Squares


def blurred(image: Array) -> Array:
    """The mean over 3 × 3 pixels."""
    padded, (rows, columns) = jnp.pad(image, 1), image.shape
    return sum(padded[i : i + rows, j : j + columns] for i in range(3) for j in range(3)) / 9


def residuals(image: Array, seen: Array) -> dict[str, Array]:
    down, right = jnp.diff(image, axis=0)[:, :-1], jnp.diff(image, axis=1)[:-1]
    return {"fit": blurred(image) - seen, "edges": jnp.stack([down, right], axis=-1)}


row, column = np.mgrid[:48, :48]
truth = 0.2 + 0.7 * (np.hypot(row - 18, column - 18) < 11) + 0.4 * ((row > 32) & (column % 12 < 5))
seen = np.asarray(blurred(truth)) + np.random.default_rng(0).normal(0, 0.02, truth.shape)

loss = {"fit": Squares(), "edges": Norms(0.006)}
result = lmrun.least_squares(residuals, seen, (seen,), loss=loss)
print(result)
print(f"The error fell from {np.std(seen - truth):.2f} to {np.std(result.x - truth):.2f}.")

figure, panels = plt.subplots(1, 3, figsize=(9, 3.5), layout="constrained")
for axes, title, image in zip(
    panels, ("truth", "seen", "result"), (truth, seen, result.x), strict=True
):
    axes.imshow(image, cmap="gray", vmin=0, vmax=1)
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("deblurring.png")
