# A problem of CUTEst's nonlinear equations and least squares; needs the extra `cutest`
_target_: lmrun.problems.cutest.Cutest
name: null # such as BARDNE; `lmrun list cutest` shows all
start_factor: 1.0 # factor on the standard start
start_noise: 0.0 # relative size of a random move of the start, drawn by the seed

title: CUTEst
