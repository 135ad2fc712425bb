"""The folder of a run: its settings, checkpoint and curves, and their migrations. Private."""
