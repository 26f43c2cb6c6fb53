"""Helpers that know nothing of optimisation: files, tables, signals and the config catalog."""
