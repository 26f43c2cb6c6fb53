stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: auto-rounds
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
  _name_: phase_retrieval
  _target_: lmrun.problems.phase_retrieval.PhaseRetrieval
  dim: 4
  oversampling: 8.0
  corrupted: 0.2
  condition: 1.0
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: auto
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
