"""What a controller can be required to do, one kind to a file."""
