"""Tuning the keyword arguments of a rule, with common random numbers."""
