"""The built-in problems. Private."""
