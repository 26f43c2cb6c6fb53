# Each solver at its best grid point
kind: best
sweep: solvers
claims: [fastest, superlinear, dp, abo-small, abo-large]
