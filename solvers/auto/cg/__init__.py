"""Steps from conjugate gradients. `policy` decides on them, and `krylov` solves for them."""
