"""Many runs of one scenario, here or on a Dask cluster, gathered in one table."""
