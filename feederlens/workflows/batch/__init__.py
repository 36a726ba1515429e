"""A folder of feeders, estimated and assessed on Dask, and ranked by trouble."""
