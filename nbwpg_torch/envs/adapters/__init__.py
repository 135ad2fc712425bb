"""Simulators of other kinds, as Gymnasium environments. Private."""
