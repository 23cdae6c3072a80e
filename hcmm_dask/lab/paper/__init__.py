"""These modules repeat the paper's experiments, for `hcmm paper`."""
