"""The lab holds the simulator, fault injection, the benchmarks and the paper's experiments."""
