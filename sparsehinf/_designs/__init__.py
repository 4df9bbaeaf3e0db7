"""The designs, and the template that they follow."""
