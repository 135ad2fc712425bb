"""The critic with one value for each state. Private."""
