# The MovieLens 100K ratings
_target_: lmrun.problems.datasets.fetch
name: movielens
