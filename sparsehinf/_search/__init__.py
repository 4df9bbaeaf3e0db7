"""Which links to keep."""
