"""Experience: the finite simulator and the Gymnasium adapters. Private."""
