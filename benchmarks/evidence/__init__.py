"""Whole runs on a folder of photographs: the baseline, ET and ET++, by accuracy and wall time."""
