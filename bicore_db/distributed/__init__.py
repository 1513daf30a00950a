"""Run work on a Dask cluster. Nothing here is imported unless a caller asks for a cluster."""
