stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: stochastic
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
  _name_: stochastic
  _target_: lmrun.solvers.stochastic.Stochastic
  batch_size: 20
  growth: 1.0
  rho: null
  seed: null
