# Nonnegative matrix factorisation of the MovieLens 100K ratings
_target_: lmrun.problems.nmf.Nmf
rank: 500 # columns of U and V
ridge: 1.0e-10 # weight of the squared norms of U and V
fold: 1 # which fifth of the ratings is the test set, 1 to 5
path: null # a file, folder or zip of ratings to use instead of MovieLens 100K
user_column: null # its name or its number from 1, if it is not recognised
item_column: null # likewise
rating_column: null # likewise
encoding: null # of a file that is not UTF-8, UTF-16 or Windows-1252
data: real # real or synthetic
sources: null # where to look for MovieLens, in order: [data_dir,cache,official,index]
users: 943 # of synthetic data
items: 1682 # of synthetic data
ratings: 100000 # of synthetic data
kernels: auto # numba, jax, or auto: numba on a CPU

title: NMF
tuned:
  proposed: {rho_min: 1.0e-4}
  dp: {mu: 1.0e-3, lipschitz: 1.0e-1}
  pg: {lipschitz_min: 1.0e-4}
