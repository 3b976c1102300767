"""The spectral lifts, and the sets of matrices built on them."""
