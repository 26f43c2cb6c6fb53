"""The format of a run's folder: writing it, reading it, and ranking what it holds."""
