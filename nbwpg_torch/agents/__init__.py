"""A trained policy, and its exports. Private."""
