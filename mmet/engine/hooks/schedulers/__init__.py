"""The LR curve of the paper, and what fits stock schedulers to a plan."""
