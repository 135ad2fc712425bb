"""The method: critics, gradients, the barrier and the natural step. Start with `loop.py`."""
