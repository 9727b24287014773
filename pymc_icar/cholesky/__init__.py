"""The one sparse Cholesky factor: its ordering, its analysis, its solves and its inverse."""
