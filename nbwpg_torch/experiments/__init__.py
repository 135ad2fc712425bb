"""Sweeps, the paper's experiments and plots. Private."""
