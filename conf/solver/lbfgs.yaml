# L-BFGS with a zoom line search, from optax; g must be separable
_target_: lmrun.solvers.lbfgs.Lbfgs
memory: 10 # pairs in the L-BFGS matrix
max_line_search: 20 # evaluations in one line search
