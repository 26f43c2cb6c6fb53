stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: gd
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
  _name_: gd
  _target_: lmrun.solvers.gd.GradientDescent
  step_size: 1.0
  shrink: 0.5
  armijo: 0.0001
