stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: auto-gram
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
  _name_: pinn
  _target_: lmrun.problems.pinn.Pinn
  equation: poisson2d
  hidden:
  - 4
  points: 40
  boundary_share: 0.25
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: gram
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
