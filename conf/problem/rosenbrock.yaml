# The chained Rosenbrock function
_target_: lmrun.problems.rosenbrock.Rosenbrock
dim: 10000 # variables
start: 0.5 # every entry of x0, or a list of them

title: Rosenbrock
tuned:
  proposed: {rho_min: 1.0e-1}
  dp: {mu: 1.0, lipschitz: 1.0e+4}
  pg: {lipschitz_min: 1.0e-2}
