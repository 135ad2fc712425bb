"""Observations, actions and masks, as Gymnasium has them and as the learner does. Private."""
