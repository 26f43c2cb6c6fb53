# The paper's method with ever looser bounds g* + h*
grids:
  proposed: ["solver.lower_bound=0,-1e-8,-1e-6,-1e-4,-1e-2,-1"]
