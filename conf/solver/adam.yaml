# Adam, from optax, on the whole gradient
_target_: lmrun.solvers.adam.Adam
learning_rate: 1.0e-3 # the first learning rate
b1: 0.9 # decay of the gradient's first moment
b2: 0.999 # decay of its second moment
eps: 1.0e-8 # added to the root of the second moment
patience: 100 # iterations without a new lowest objective that make a plateau
decay: 0.5 # factor on the learning rate after a plateau; 1 keeps it constant
