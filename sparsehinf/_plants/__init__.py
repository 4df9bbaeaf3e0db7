"""Plants, their readers and their graphs, and the loop that a controller closes on one."""
