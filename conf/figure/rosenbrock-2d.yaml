# The paths of the paper's method and of gradient descent in the plane
kind: paths
overrides:
  - problem=rosenbrock
  - problem.dim=2
  - problem.start=0
  - solver=proposed,gd
  - stop.objective=1e-20
  - stop.iterations=1000
