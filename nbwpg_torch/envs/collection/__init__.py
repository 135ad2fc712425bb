"""From an environment to batches of experience, with the rules on endings. Private."""
