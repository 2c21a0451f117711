"""From runs to a model: plan, then estimate."""
