"""Train a small Flax network to tell two spirals apart, with the Kronecker-factored hook."""

import flax.linen as nn
import jax
import numpy as np

import lmrun

labels = np.arange(400) % 2
radius = np.linspace(0.2, 2, 400)
angle = 4 * radius + np.pi * labels
points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])

network = nn.Sequential([nn.Dense(32), nn.tanh, nn.Dense(32), nn.tanh, nn.Dense(2)])
problem = lmrun.Problem(
    c=network.apply,
    args=(points,),
    h=lmrun.losses.SoftmaxCrossEntropy(labels),
    x0=network.init(jax.random.key(0), points),
    preconditioner=lmrun.preconditioners.KroneckerFactored(),
)
result = lmrun.solve(problem, stop=lmrun.Stop(objective=1e-4, iterations=500))
print(result)
print("accuracy:", np.mean(network.apply(result.x, points).argmax(axis=1) == labels))
