"""The names and labels of dimensions: comparing, aligning and restoring them."""
