"""Finite MDPs: the type, exact evaluation, the solver, built-in problems, files. Private."""
