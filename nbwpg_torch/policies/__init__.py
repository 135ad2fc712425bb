"""Policies, users' modules, and their scores. Private."""
