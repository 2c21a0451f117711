"""Where cells lie, interpolation between them, and maps of a mesh onto itself."""
