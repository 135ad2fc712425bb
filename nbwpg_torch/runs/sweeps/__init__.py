"""Many runs, on one machine or several. Private."""
