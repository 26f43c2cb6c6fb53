# The paper's method and its baselines, each over its grid
grids:
  proposed: ["solver.rho_min=1e-4,1e-3,1e-2,1e-1,1"]
  dp: ["solver.mu=1e-4,1e-3,1e-2,1e-1,1,1e1,1e2", "solver.lipschitz=1e-1,1,1e1,1e2,1e3,1e4,1e5"]
  abo: []
  pg: ["solver.lipschitz_min=1e-4,1e-3,1e-2,1e-1,1"]
extend: solver.rho_min # in a figure, by factors of 10, while its best value is near an end
# More solvers, by problem.
also:
  custom:
    auto: []
    lbfgs: []
    adam: ["solver.learning_rate=1e-3,1e-2,1e-1"]
