"""What a critic offers, and the compatible fit. Private."""
