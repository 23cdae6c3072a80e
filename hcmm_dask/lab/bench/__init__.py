"""Races against dask.array, on a real or an emulated cluster."""
