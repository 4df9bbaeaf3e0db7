"""What is to be solved: plants, structures and cases, and the checks on their input."""
