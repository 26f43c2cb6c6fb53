stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: dp
overwrite: false
import_path: []
checkpoint:
  seconds: 30
  keep: true
problem:
  _name_: rosenbrock
  _target_: lmrun.problems.rosenbrock.Rosenbrock
  dim: 3
  start: 0.5
solver:
  _name_: dp
  _target_: lmrun.solvers.dp.ProxLinear
  mu: 1.0
  lipschitz: 10000.0
