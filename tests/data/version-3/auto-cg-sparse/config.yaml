stop:
  seconds: 60
  iterations: 3
  objective: null
  stationarity: null
seed: 0
out: auto-cg-sparse
overwrite: false
import_path: []
checkpoint:
  seconds: 30
  keep: true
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
  users: 150
  items: 150
  ratings: 1500
  kernels: jax
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: auto
  rho: null
  lower_bound: null
  preconditioner: false
  float32: true
