"""Steps from a factorisation. `policy` decides on them, and the rest is linear algebra."""
