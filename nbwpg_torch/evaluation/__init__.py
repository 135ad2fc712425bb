"""What a fixed policy earns, how sure that is, and the warnings. Private."""
