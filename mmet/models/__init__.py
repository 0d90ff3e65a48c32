"""Models that take every size of a curriculum with unchanged parameters."""
