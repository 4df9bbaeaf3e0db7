"""Reading a plant from a file."""
