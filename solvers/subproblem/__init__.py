"""The linearised model of F at x_k, and the methods that minimise it."""
