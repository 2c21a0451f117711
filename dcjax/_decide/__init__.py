"""From a model to a decision: the chance of failure, the best design, and the inputs that explain a measurement."""
