"""The loop that runs every solver, its stopping rules, and the host around it."""
