# The paper's method with the settings of its authors' code, in which rho also falls
_target_: lmrun.solvers.proposed.Proposed
rho_min: ${oc.select:problem.tuned.proposed.rho_min,1e-2} # first value of the damping factor rho
lower_bound: ${oc.select:problem.tuned.proposed.lower_bound,0.0} # g* + h*; null asks g and h
theta: 0.5 # accuracy of the subproblem, in (0, 1)
alpha: 2.0 # growth of rho after a rejected step
alpha_bar: 2.0 # growth of eta after a rejected inner trial
beta_bar: 0.95 # factor on eta after an inner step
rho_decrease: 0.95 # factor on rho after an accepted step
check_every: 10 # inner steps between termination tests
warm_start: true # start eta at the last subproblem's value
