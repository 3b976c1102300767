"""Sets of vectors, one family a file."""
