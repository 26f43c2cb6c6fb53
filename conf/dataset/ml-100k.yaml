# Another name for movielens
_target_: lmrun.problems.datasets.fetch
name: movielens
