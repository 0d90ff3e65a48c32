"""The hooks that follow a curriculum."""
