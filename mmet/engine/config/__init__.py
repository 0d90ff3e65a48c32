"""Reading a config, and what the flags do to it."""
