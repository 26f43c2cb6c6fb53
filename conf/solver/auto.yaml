# Our best method: the paper's frame, with the subproblem's method chosen from the structure
_target_: lmrun.solvers.auto.Auto
subproblem: auto # auto, dense, banded, sparse, working_set, gram, cg or apg
rho: null # the first damping, as a pure number; null leaves it to the method
lower_bound: null # g* + h*; null asks g and h
preconditioner: true # use the problem's own, where it has one
float32: true # allow float32 products inside large subproblems
seed: null # of the samples on which a large sum over examples starts; null takes the run's
