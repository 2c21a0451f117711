"""Latents, then fields, at new inputs."""
