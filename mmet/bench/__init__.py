"""Timing a config on this machine, and forecasting its run."""
