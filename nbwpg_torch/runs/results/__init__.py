"""What a finished run reports."""
