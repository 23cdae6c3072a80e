"""The one engine, which runs any job's tasks on Dask past slow, frozen and lost workers."""
