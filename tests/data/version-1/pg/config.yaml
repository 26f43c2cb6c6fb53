stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: pg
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
  _name_: pg
  _target_: lmrun.solvers.pg.ProximalGradient
  lipschitz_min: 0.01
  alpha: 2.0
  lipschitz_decrease: 1.0
