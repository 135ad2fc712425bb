"""Gradients, Fisher matrices, the barrier and the step. Private."""
