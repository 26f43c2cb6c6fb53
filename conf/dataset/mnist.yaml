# The MNIST handwritten digits
_target_: lmrun.problems.datasets.fetch
name: mnist
