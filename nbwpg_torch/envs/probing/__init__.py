"""Finding out what an environment does with seeds, copies and time."""
