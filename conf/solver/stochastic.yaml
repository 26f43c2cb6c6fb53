# Levenberg–Marquardt on mini-batches, for a sum over examples
_target_: lmrun.solvers.stochastic.Stochastic
batch_size: 1024 # the examples of a mini-batch
growth: 1.0 # factor on the size of a sample that a step overfits; with 1 the damping grows
rho: null # the first damping, as a pure number; null leaves it to the method
seed: null # of the mini-batches; null takes the run's
