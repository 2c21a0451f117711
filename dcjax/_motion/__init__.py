"""Features that move: coordinates for a mesh, maps that never fold, and learning them from the runs."""
