"""Where tasks run: threads or Dask."""
