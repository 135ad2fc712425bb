"""One page that shows a run's policy and how good it is. Private."""
