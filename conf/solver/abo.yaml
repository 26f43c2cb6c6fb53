# Aravkin, Baraldi and Orban's proximal L-BFGS trust-region method; g must be separable
_target_: lmrun.solvers.abo.TrustRegion
memory: 5 # pairs in the L-BFGS matrix
eta1: 0.25 # least ratio of actual to predicted decrease that accepts a step
eta2: 0.75 # least ratio that doubles the radius
alpha: 1.0 # the first step's length is 1 / (|B| + 1 / (alpha * radius))
beta: 2.0 # the inner region is at most beta times the first step
delta0: 1.0 # first radius
max_inner: 10000 # inner steps in one iteration
