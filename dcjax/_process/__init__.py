"""One Gaussian process: its kernel, likelihood, priors and optimisers."""
