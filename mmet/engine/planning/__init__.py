"""From a config to a plan: its costs, its checks and its table."""
