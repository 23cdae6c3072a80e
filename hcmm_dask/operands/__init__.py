"""From what a user passed to a matrix: paths, array objects, labels and alignment."""
