"""Reading a planner's two tables, as planners save them."""
