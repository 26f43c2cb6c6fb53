"""The problems, one file each: a dataclass of parameters whose `build(seed)` makes a `Problem`."""
