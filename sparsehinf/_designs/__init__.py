"""The designs, the course of a run, and its results."""
