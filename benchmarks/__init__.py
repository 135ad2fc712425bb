"""Long learning runs and timings. `python -m benchmarks` writes the tables in docs/results.md."""
