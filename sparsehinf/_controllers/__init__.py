"""Kinds of controller, and how each becomes a static gain on a larger plant."""
