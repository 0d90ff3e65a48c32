"""Datasets that are handed out in numbered shards."""
