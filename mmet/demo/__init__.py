"""The embedded example: the baseline and ET++, side by side."""
