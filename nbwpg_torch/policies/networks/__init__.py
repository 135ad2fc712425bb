"""The built-in policies, and the layers that they are made of. Private."""
