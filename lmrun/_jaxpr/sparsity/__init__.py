"""Which entries of a Jacobian can be nonzero: found in the program, or given, and then verified."""
