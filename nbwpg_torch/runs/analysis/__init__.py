"""What can be done with finished runs and rules: evaluate, compare, explain and report."""
