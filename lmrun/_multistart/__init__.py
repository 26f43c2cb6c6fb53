"""`lmrun.multistart`: runs from many starts, and the distinct minima among their ends."""
