stop:
  seconds: 60
  iterations: 2
  objective: null
  stationarity: null
seed: 0
out: auto-sparse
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
  _name_: pose_graph
  _target_: lmrun.problems.pose_graph.PoseGraph
  path: null
  data: synthetic
  loss: linear
  f_scale: 1.0
  axis: null
  error: g2o
  start: best
  poses: 12
  dim: 2
solver:
  _name_: auto
  _target_: lmrun.solvers.auto.Auto
  subproblem: sparse
  rho: null
  lower_bound: null
  preconditioner: true
  float32: true
  seed: null
