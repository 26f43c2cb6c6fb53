stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: auto-hook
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
  _name_: wave
  _target_: lmrun.problems.wave.Wave
  cells: 8
  steps: 16
  observations: 30
  noise: 0.01
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: auto
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
