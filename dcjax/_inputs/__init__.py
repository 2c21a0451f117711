"""The runs' inputs: tables, names, the box around them, and pairs of runs."""
