"""The long measurements, one file for each topic of docs/results.md."""
