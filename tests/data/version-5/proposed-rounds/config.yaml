stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: proposed-rounds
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
  _name_: proposed
  _target_: lmrun.solvers.proposed.Proposed
  rho_min: 0.01
  lower_bound: 0.0
  theta: 0.5
  alpha: 2.0
  alpha_bar: 2.0
  beta_bar: 0.95
  rho_decrease: 1.0
  check_every: 10
  warm_start: true
