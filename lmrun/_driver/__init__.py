"""The loop that runs every solver, with its clock, its compilation and its endings."""
