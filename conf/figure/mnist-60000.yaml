# Training loss and test accuracy on all 60,000 images of MNIST (made only if it is named)
kind: columns
on_request: true
title: MNIST, 60,000 images
common: [problem=mnist, problem.samples=60000, problem.track=accuracy, stop.seconds=60, checkpoint.keep=false]
runs:
  - [solver=auto]
  - [solver=stochastic]
  - [solver=adam, solver.batch_size=128, solver.learning_rate=3e-3, solver.patience=2]
  - [solver=lbfgs]
  - [solver=proposed]
# Each panel has a column of the trace, and settings for Matplotlib's axes.
panels:
  objective: {ylabel: training loss}
  test_accuracy: {ylabel: test accuracy, yscale: linear, ylim: [0.9, 0.985]}
