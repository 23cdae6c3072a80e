"""Reaching a Dask cluster: connecting, knowing its workers, and giving them the operands."""
