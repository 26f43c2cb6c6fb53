"""Levenberg–Marquardt steps on samples of the examples."""
