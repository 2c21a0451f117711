"""Checks, pairs and reads the user's runs."""
