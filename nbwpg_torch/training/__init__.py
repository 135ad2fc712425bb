"""The settings and the one loop. Private."""
