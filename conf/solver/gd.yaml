# Gradient descent with Armijo backtracking; g must be zero
_target_: lmrun.solvers.gd.GradientDescent
step_size: 1.0 # the first step tried in each iteration
shrink: 0.5 # factor on the step after a rejection
armijo: 1.0e-4 # share of the linear decrease that a step must achieve
