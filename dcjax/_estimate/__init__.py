"""From a plan and the runs to a model. All of it can be traced."""
