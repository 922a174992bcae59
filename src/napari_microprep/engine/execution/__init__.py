"""Running work: jobs, threads, tiles, dask and clusters."""
