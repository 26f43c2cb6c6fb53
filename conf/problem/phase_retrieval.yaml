# A signal from the squares of its measurements, of which some are corrupted
_target_: lmrun.problems.phase_retrieval.PhaseRetrieval
dim: 100 # the number of variables
oversampling: 8.0 # measurements for each variable
corrupted: 0.2 # the share of them that are replaced by random numbers
condition: 1.0 # of the matrix by which the Gaussian one is multiplied

title: Robust phase retrieval
