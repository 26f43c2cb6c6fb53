# Your own problem: a function that returns an lmrun.Problem
_target_: lmrun.problems.custom.Custom
source: null # file.py:function or module:function
args: null # its arguments, as in problem.args.n=100; it also gets `seed` if it takes one

tuned:
  proposed: {lower_bound: null}
