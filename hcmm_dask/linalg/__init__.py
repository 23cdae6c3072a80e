"""Linear algebra on a persisted matrix: SciPy's operator, and the SVD."""
