"""What labelled arrays say of their cells, and taking those labels off."""
