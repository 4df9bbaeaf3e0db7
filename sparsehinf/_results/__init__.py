"""What a design returns, and how it is shown, checked, saved and loaded."""
