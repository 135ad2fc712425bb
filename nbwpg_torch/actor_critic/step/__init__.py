"""The default step: gradients, the barrier and the natural direction. Private."""
