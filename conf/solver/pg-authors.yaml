# Proximal gradient with the settings of the paper's authors' code, in which L also falls
_target_: lmrun.solvers.pg.ProximalGradient
lipschitz_min: ${oc.select:problem.tuned.pg.lipschitz_min,1e-2} # first value of L; the step is 1/L
alpha: 2.0 # growth of L after a rejected step
lipschitz_decrease: 0.95 # factor on L after an accepted step
