defaults:
  - _self_
  - problem: rosenbrock
  - solver: proposed

stop:
  seconds: 60 # of the solver's own time; null turns any rule off
  iterations: null # accepted outer iterations
  objective: null # stop at F(x) <= objective
  stationarity: null # stop at omega(x) <= stationarity

seed: 0 # of all randomness
out: null # the folder of the run or the sweep; null makes a new one under outputs/
overwrite: false # replace a different run in `out`
pictures: true # draw each run's convergence and solution into its folder
track_metrics: false # put the problem's metrics into each row of the trace
import_path: [] # folders with your own modules, besides --config-dir and the current one

checkpoint:
  seconds: 30 # between checkpoints; null writes one only at the end
  keep: true # keep the last one of a finished run, so that the run can be extended

limits: # with one of these, each job runs in a process of its own, which is ended at the limit
  extra_seconds: null # by the wall, to the first step and beyond stop.seconds
  memory_gb: null # resident memory
