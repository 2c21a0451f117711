"""Failure probabilities and best designs, beside the peers."""
