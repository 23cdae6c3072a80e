"""The benchmarks, which all time their contenders with the one harness in `harness`.

A workload makes the contenders and checks their results, `cases` says what befalls the workers, and
`clusters` provides the workers. `race` and `persisted` are the two halves of `hcmm bench`.
`neighbours`, `parity`, `scaling` and `slow_storage` are run with `python -m`.
"""
