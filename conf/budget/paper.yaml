# Every grid point in full, with 200 s on the large problems
problems:
  rosenbrock: {seconds: 30, overrides: [stop.objective=1e-20]}
  mnist: {seconds: 200}
  nmf: {seconds: 200}
  wave: {seconds: 5, repeats: 15}
