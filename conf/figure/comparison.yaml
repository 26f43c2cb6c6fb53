# Each solver at its best grid point
kind: best
sweep: solvers
