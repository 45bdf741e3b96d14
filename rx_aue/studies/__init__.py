"""Offline work: sweeps, figures and recordings, on local cores or a Dask cluster."""
