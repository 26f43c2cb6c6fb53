"""Newton steps on the optimality conditions of a problem with constraints.

`solver` has the main loop of a primal-dual interior-point method, after Wächter and Biegler (2006).
`start` finds its first point, `barrier` has its steps, and `active_set` the last steps, which meet
the limits exactly. `kkt` is their linear algebra, and `program` the problem as they all see it.
"""
