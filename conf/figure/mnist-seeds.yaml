# The comparison on MNIST again, on several seeds and with the authors' settings
kind: repeats
sweep: solvers
problem: mnist
seeds: [0, 1, 2]
# Each variant runs at the best grid point of its solver.
variants: {proposed: proposed-authors, pg: pg-authors}
level: 1.0e-4 # the table beside the figure gives the costs of reaching this F
claims: [fastest]
