"""Exact evaluation, the linear solves under it, and the solver. Private."""
