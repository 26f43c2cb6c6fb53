# The paper's theorems on problems whose constants are known, counted in oracle calls
kind: theory
# Algorithms 1 and 2 as they are printed.
common:
  - problem=custom
  - solver.lower_bound=0
  - solver.check_every=1
  - solver.warm_start=false
  - solver.rho_min=3
  - stop.iterations=100
  - stop.seconds=null
  - checkpoint.keep=false
# Each panel has a list of grids, whose values replace the common ones.
panels:
  inner_work:
    - - problem.source=lmrun.problems.known_constants:linear
      - solver._target_=lmrun.solvers.proposed.Proposed,lmrun.solvers.unaccelerated.Unaccelerated
      - solver.rho_min=2e-2,2e-3,2e-4,2e-5,2e-6
      - stop.iterations=1
  local_order:
    - - problem.source=lmrun.problems.known_constants:growing
      - problem.args.r=1,1.5
      - problem.args.residual=0,0.5
    - - problem.source=lmrun.problems.known_constants:growing
      - problem.args.r=2
      - problem.args.residual=0,0.01 # the theorem asks for a small one here
    - - problem.source=lmrun.problems.known_constants:growing
      - problem.args.r=2.5
  damping:
    - - problem.source=lmrun.problems.known_constants:parabola,lmrun.problems.known_constants:rosenbrock
      - solver.rho_min=1e-4,1e-1
      - stop.iterations=30
