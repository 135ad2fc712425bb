"""Learning runs and timings, which docs/results.md describes.

`quick/` checks short runs against recorded ranges, and `sections/` writes that page's tables. Both
train on `problems/`, `plain`, `known` and `generated`. Only `internals` reaches into the trainer.
"""
