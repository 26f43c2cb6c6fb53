# Solvers on CUTEst's problems, for `lmrun profile`
grids:
  auto: []
  proposed: []
  lbfgs: []
common: [problem=cutest, stop.seconds=10, checkpoint.keep=false, limits.extra_seconds=65]
# A key that takes every value that the function returns.
every:
  problem.name: lmrun.problems.cutest.names
# Each job may use this share of the memory, unless limits.memory_gb is given.
memory_share: 0.4
