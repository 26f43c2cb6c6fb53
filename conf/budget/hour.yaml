# About an hour on 2 cores
problems:
  rosenbrock: {seconds: 6, overrides: [stop.objective=1e-20]}
  mnist: {seconds: 60, screen_seconds: 1.5, repeat_seconds: 20}
  nmf: {seconds: 60, screen_seconds: 1.5}
  wave: {seconds: 1, repeats: 15}
screened:
  dp: {finalists: 3, distinct: solver.lipschitz}
  pg: {finalists: 1, distinct: solver.lipschitz_min}
