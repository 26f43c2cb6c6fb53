stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: lbfgs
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
  _name_: lbfgs
  _target_: lmrun.solvers.lbfgs.Lbfgs
  memory: 10
  max_line_search: 20
