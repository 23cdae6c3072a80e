"""Planning for the paper's schemes, in which each worker's shares are fixed before the run."""
