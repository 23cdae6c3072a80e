"""The client's side of a matrix that stays in the workers' memory for many products."""
