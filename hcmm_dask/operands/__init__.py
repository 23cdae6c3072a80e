"""Turning what a user passed into matrices: paths, array objects, labels and alignment."""
