"""Collecting in other processes, on this machine or on Dask. Private."""
