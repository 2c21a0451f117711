"""A broad, seeded suite of emulation problems. A change to the model is judged on all of it, never on one case."""
