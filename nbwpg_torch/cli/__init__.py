"""Argument parsing and printing. Private."""
