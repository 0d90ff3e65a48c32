"""Whole runs against long baselines: mmet's own, stock MMPretrain and timm's progressive resizing."""
