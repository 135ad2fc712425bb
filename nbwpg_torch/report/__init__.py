"""The page that shows a run, its pictures and its wording. Private."""
