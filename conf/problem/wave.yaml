# The initial state of a nonlinear wave, from noisy observations
_target_: lmrun.problems.wave.Wave
cells: 64 # K, the intervals in space
steps: 256 # T, the intervals in time; at least cells
observations: 128 # mesh points observed
noise: 0.01 # standard deviation of the observations' noise

title: Wave equation
tuned:
  proposed: {rho_min: 1.0e-2}
  dp: {mu: 1.0e-3, lipschitz: 1.0e-1}
  pg: {lipschitz_min: 1.0e-3}
