"""Reading, converting and exporting checkpoints."""
