# Sensitivity to g* + h*
kind: all
sweep: lower-bound
at_best_of: rho-min
claims: [lower-bound]
