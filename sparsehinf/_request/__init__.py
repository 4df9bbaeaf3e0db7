"""What is asked of a controller, and whether one meets it."""
