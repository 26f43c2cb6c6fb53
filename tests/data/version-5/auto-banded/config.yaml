stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: auto-banded
overwrite: false
pictures: false
track_metrics: false
import_path: []
checkpoint:
  seconds: 30
  keep: true
limits:
  extra_seconds: null
  memory_gb: null
problem:
  _name_: rosenbrock
  _target_: lmrun.problems.rosenbrock.Rosenbrock
  dim: 6
  start: 0.5
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: banded
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
