"""Decoders: from latents to the user's field. Nothing outside this folder asks which kind it holds."""
