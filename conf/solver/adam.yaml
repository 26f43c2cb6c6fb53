# Adam, from optax, on the whole gradient or on mini-batches
_target_: lmrun.solvers.adam.Adam
learning_rate: 1.0e-3 # the first learning rate
b1: 0.9 # decay of the gradient's first moment
b2: 0.999 # decay of its second moment
eps: 1.0e-8 # added to the root of the second moment
patience: 100 # iterations without a new lowest objective that make a plateau
decay: 0.5 # factor on the learning rate after a plateau; 1 keeps it constant
batch_size: null # the examples of a mini-batch, for a sum over examples; null takes all
seed: null # of the mini-batches; null takes the run's
