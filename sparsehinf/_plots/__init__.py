"""Figures of results and trade-offs, drawn from arrays."""
