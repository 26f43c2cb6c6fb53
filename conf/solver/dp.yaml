# Drusvyatskiy and Paquette's prox-linear method, with fixed damping
_target_: lmrun.solvers.dp.ProxLinear
mu: ${oc.select:problem.tuned.dp.mu,1.0} # the damping
lipschitz: ${oc.select:problem.tuned.dp.lipschitz,1e4} # L, a bound on the model's curvature; too small diverges
