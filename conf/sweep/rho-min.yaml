# The paper's method over its grid of rho_min
grids:
  proposed: ["solver.rho_min=1e-4,1e-3,1e-2,1e-1,1"]
extend: solver.rho_min # in a figure, by factors of 10, while its best value is near an end
