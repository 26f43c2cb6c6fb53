stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: adam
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
  _name_: adam
  _target_: lmrun.solvers.adam.Adam
  learning_rate: 0.001
  b1: 0.9
  b2: 0.999
  eps: 1.0e-08
  patience: 100
  decay: 0.5
  batch_size: null
  seed: null
