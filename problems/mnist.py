"""Classification of images by a fully connected sigmoid network, under mean cross-entropy."""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import numpy as np
from jax import Array

from lmrun import Examples, InputError, Problem, checks
from lmrun._support.cache import Kind, cached
from lmrun.losses import SoftmaxCrossEntropy
from lmrun.preconditioners import KroneckerFactored

from .datasets import mnist
from .datasets.mnist import Images, ImageSet
from .datasets.sources import source_list


class Network(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, activations: Array) -> Array:
        for index, width in enumerate(self.widths):
            inputs = nn.sigmoid(activations) if index else activations
            activations = nn.Dense(width, param_dtype=float)(inputs)
        return activations


@cached(Kind.NOTE)
def _network(widths: tuple[int, ...]) -> tuple[Any, Any]:
    """`init` and `apply`, the same functions each time, so that builds share compiled code."""
    network = Network(widths)
    return jax.jit(network.init), network.apply


class _Logits(Examples):
    """Solvers that sample take single images. As a whole it is one call of the network on the
    images in `args`, in which the preconditioner finds the layers."""

    def __call__(self, x: Any, *args: Any) -> Any:
        return self.function(x, *args)


def _logits(apply: Any, x: Any, images: Array, *all_images: Array) -> Array:
    return apply(x, images)


@dataclass(frozen=True)
class Mnist:
    """A sigmoid network that classifies images, under the mean cross-entropy.

    Attributes:
        samples: The number of training images, which are drawn by the seed.
        hidden: The widths of the hidden layers.
        path: A folder of IDX files to use in place of MNIST.
        data: "real", or "synthetic" for images that need no download.
        sources: Where to look for MNIST, in order: "data_dir", "cache", "official", "index".
        track: "accuracy" adds the accuracy on the test images to the trace.
    """

    samples: int = 6000
    hidden: tuple[int, ...] = (128, 32)
    path: str | None = None
    data: str = "real"
    sources: tuple[str, ...] | None = None
    track: str | None = None

    def __post_init__(self) -> None:
        checks.validate(
            self,
            data=checks.one_of("real", "synthetic"),
            path=checks.optional(checks.text),
            hidden=checks.several(checks.integer(1)),
            sources=source_list,
            track=checks.optional(checks.one_of("accuracy")),
        )
        if self.data == "synthetic" and self.path:
            raise InputError("path and data=synthetic exclude each other.")
        is_official = self.data == "real" and not self.path
        checks.validate(
            self, samples=checks.integer(1, 60_000) if is_official else checks.integer(1)
        )
        if not self.path:
            self._require_memory(self.samples, 784, 10)

    def _require_memory(self, samples: int, inputs: int, classes: int) -> None:
        widths = (inputs, *self.hidden, classes)
        weights = sum((before + 1) * after for before, after in pairwise(widths))
        size = checks.VECTORS_HELD * weights + samples * (3 * inputs + 10 * sum(widths[1:]))
        what = f"a network of widths {widths} on {samples:,} images"
        checks.require_memory(what, 8 * size, on_device=True)

    def load(self, seed: int) -> ImageSet:
        """The images. `seed` matters for synthetic ones only."""
        if self.data == "synthetic":
            return mnist.synthetic(self.samples, seed)
        if self.path:
            return mnist.from_folder(Path(self.path).expanduser())
        return mnist.official(self.sources)

    def build(self, seed: int = 0) -> Problem:
        """The problem, with all of its randomness drawn from `seed`."""
        data = self.load(seed)
        available, inputs = data.train.pixels.shape
        if self.samples > available:
            raise InputError(
                f"problem.samples is {self.samples}, but there are {available} images."
            )
        parts = {"train": data.train} | ({"test": data.test} if data.test else {})
        classes = 1 + max(int(part.labels.max()) for part in parts.values())
        self._require_memory(self.samples, inputs, classes)

        drawn = np.random.default_rng(seed).choice(available, self.samples, replace=False)
        parts["train"] = train = Images(data.train.pixels[drawn], data.train.labels[drawn])
        init, apply = _network((*self.hidden, classes))
        with jax.enable_x64(True):
            x0 = jax.device_get(init(jax.random.key(seed), np.zeros((1, inputs))))
        pixels, shown = _scaled(train.pixels), list(parts.items())[-1]

        def accuracies(chosen: Any, x: Any) -> dict[str, float]:
            return {
                f"{name}_accuracy": np.mean(_classify(apply, x, part) == part.labels)
                for name, part in chosen
            }

        return Problem(
            c=_Logits(partial(_logits, apply), pixels),
            args=(pixels,),
            h=SoftmaxCrossEntropy(train.labels),
            x0=x0,
            preconditioner=KroneckerFactored(),
            metrics=partial(accuracies, parts.items()),
            track=partial(accuracies, [shown]) if self.track else None,
            arrays=lambda x: {
                f"{layer}/{name}": array
                for layer, arrays in x["params"].items()
                for name, array in arrays.items()
            },
            plot=partial(_plot, apply, classes, *shown),
            provenance=data.provenance,
        )


def _scaled(pixels: np.ndarray) -> np.ndarray:
    """Bytes to [0, 1]; other types are taken as they are."""
    return pixels / 255 if pixels.dtype == np.uint8 else pixels.astype(float)


def _classify(apply: Any, x: Any, images: Images) -> np.ndarray:
    with jax.enable_x64(True):
        return np.asarray(jax.jit(apply)(x, _scaled(images.pixels))).argmax(axis=1)


def _plot(apply: Any, classes: int, name: str, images: Images, x: Any, figure: Any) -> None:
    confusion = np.zeros((classes, classes), int)
    np.add.at(confusion, (images.labels, _classify(apply, x, images)), 1)
    axes = figure.subplots()
    axes.imshow(np.log1p(confusion), cmap="Blues")
    axes.set(title=f"{name} images", xlabel="predicted class", ylabel="true class")
    axes.grid(False)
    if classes <= 16:
        axes.set(xticks=range(classes), yticks=range(classes))
        for (row, column), count in np.ndenumerate(confusion):
            dark = np.log1p(count) > 0.6 * np.log1p(confusion.max())
            colour = "white" if dark else "black"
            axes.text(column, row, count, ha="center", va="center", size=7, color=colour)
