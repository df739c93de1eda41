"""Where work runs: Dask, and the sandbox around each decoder."""
