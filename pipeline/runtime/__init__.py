"""Where work runs: Dask, the decoder sandbox and the workspace."""
