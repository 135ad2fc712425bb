"""Settings, the training loop, and what a run stores. Private."""
