# Under 15 minutes on 2 cores
# Each problem has the seconds of a full run. Successive halving starts at screen_seconds, and a
# figure that repeats the comparison on several seeds gives each run repeat_seconds.
# With repeats, each solver's best run is made so often, and the median of those counts.
problems:
  rosenbrock: {seconds: 2, overrides: [stop.objective=1e-20]}
  mnist: {seconds: 5, screen_seconds: 0.4, repeat_seconds: 3}
  nmf: {seconds: 5, screen_seconds: 0.4}
  wave: {seconds: 0.4, repeats: 7}
# For each solver whose grid is halved: how many points get a full run, and a key that they must
# differ in. A short run cannot tell which L will diverge later.
screened:
  dp: {finalists: 3, distinct: solver.lipschitz}
  pg: {finalists: 1, distinct: solver.lipschitz_min}
# Printed below the verdicts on the paper's claims.
caveat: >-
  These runs are short, so a claim may fail here that holds at full length.
  docs/reference/reproduction.md has the verdicts of --budget long.
