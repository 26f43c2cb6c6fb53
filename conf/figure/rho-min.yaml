# Sensitivity to rho_min
kind: all
sweep: rho-min
claims: [rho-min]
