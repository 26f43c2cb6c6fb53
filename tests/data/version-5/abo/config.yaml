stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: abo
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
  _name_: abo
  _target_: lmrun.solvers.abo.TrustRegion
  memory: 5
  eta1: 0.25
  eta2: 0.75
  alpha: 1.0
  beta: 2.0
  delta0: 1.0
  max_inner: 10000
