"""Reading the runs' fields in blocks, and their span."""
