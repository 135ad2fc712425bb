"""Starting from a rule, keeping limits, and choosing the policy to return. Private."""
