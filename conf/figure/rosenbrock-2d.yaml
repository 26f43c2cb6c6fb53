# The paths of the paper's method and of gradient descent in the plane
kind: paths
plane:
  x1: [-0.15, 1.15]
  x2: [-0.2, 1.2]
  log10_contours: [-2, 2.5]
  minimiser: [1, 1]
overrides:
  - problem=rosenbrock
  - problem.dim=2
  - problem.start=0
  - solver=proposed,gd
  - stop.objective=1e-20
  - stop.iterations=1000
