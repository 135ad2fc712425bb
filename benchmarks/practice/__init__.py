"""What an analyst asks for: a comparison with a rule, limits, many parts, and their own model."""
