"""The critic with learned features. Private."""
