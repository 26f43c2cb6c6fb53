stop:
  seconds: 60
  iterations: 3
  objective: null
  stationarity: null
seed: 0
out: auto-cg-paused
overwrite: false
import_path: []
checkpoint:
  seconds: 30
  keep: true
problem:
  _name_: rosenbrock
  _target_: lmrun.problems.rosenbrock.Rosenbrock
  dim: 20
  start: 0.5
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: cg
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
