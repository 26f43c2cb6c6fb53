# Under 15 minutes on 2 cores
problems:
  rosenbrock: {seconds: 2, overrides: [stop.objective=1e-20]}
  mnist: {seconds: 8, screen_seconds: 0.8}
  nmf: {seconds: 8, screen_seconds: 0.8}
  wave: {seconds: 0.4}
# For each solver that is screened: how many grid points get a full run, and a key that they
# must differ in. A short run cannot tell which L will diverge later.
screened:
  dp: {finalists: 3, distinct: solver.lipschitz}
  pg: {finalists: 1, distinct: solver.lipschitz_min}
