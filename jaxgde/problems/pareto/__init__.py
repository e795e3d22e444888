"""Test problems with several objectives, and their Pareto fronts."""
