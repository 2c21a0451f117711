"""The choices of a fit, made in Python from the data's values."""
