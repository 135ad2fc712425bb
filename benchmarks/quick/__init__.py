"""Short runs at the default settings, each checked against a recorded range."""
