"""The machine: threads, Dask workers, progress and limits."""
