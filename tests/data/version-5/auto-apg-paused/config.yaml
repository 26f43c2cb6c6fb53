stop:
  seconds: 60
  iterations: 20
  objective: null
  stationarity: null
seed: 0
out: auto-apg-paused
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
  _name_: nmf
  _target_: lmrun.problems.nmf.Nmf
  rank: 2
  ridge: 1.0e-10
  fold: 1
  path: null
  user_column: null
  item_column: null
  rating_column: null
  encoding: null
  data: synthetic
  sources: null
  users: 8
  items: 7
  ratings: 40
  kernels: auto
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: apg
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
