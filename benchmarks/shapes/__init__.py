"""Simulations whose inputs change their shape, so that every run is meshed anew."""
