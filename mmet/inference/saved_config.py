"""The config that a Runner saves, in a checkpoint and beside it, read as data."""

from __future__ import annotations

import ast
from pathlib import Path
from typing import Any

from mmet.engine.checkpoints.run_dir import RunDir
from mmet.weights.reading import entry_at


def parse_saved_config(text: Any) -> dict[str, Any] | None:
    """The entries of a config that only assigns literals and ``dict(...)``; None for any other. Nothing is run."""
    try:
        cfg = {}
        for statement in ast.parse(text).body:
            if not (isinstance(statement, ast.Assign) and isinstance(statement.targets[0], ast.Name)):
                return None
            cfg[statement.targets[0].id] = _value(statement.value)
    except (SyntaxError, ValueError, TypeError, RecursionError, MemoryError):
        return None
    return cfg if 'model' in cfg and '_base_' not in cfg else None


def config_beside(path: Path, checkpoint: dict[str, Any]) -> Path | None:
    """The config that training left in the folder of the checkpoint at ``path``.

    A script, or a config with code in it, is never taken for it. Nor is the config of another model.
    """
    saved = {file: cfg for file in RunDir(path.parent).configs() if (cfg := parse_saved_config(_read(file)))}
    own = parse_saved_config(entry_at(checkpoint, 'meta', 'cfg'))
    if own is None:
        return next(iter(saved)) if len(saved) == 1 else None
    alike = [file for file, cfg in saved.items() if cfg['model'] == own['model']]
    return max(alike, key=lambda file: sum(own.get(key) == saved[file][key] for key in saved[file]), default=None)


def _read(file: Path) -> bytes | None:
    try:
        return file.read_bytes() if file.is_file() else None
    except OSError:
        return None


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == 'dict':
        if all(keyword.arg for keyword in node.keywords):
            return dict(*map(_value, node.args), **{str(item.arg): _value(item.value) for item in node.keywords})
    elif isinstance(node, (ast.List, ast.Tuple)):
        return (list if isinstance(node, ast.List) else tuple)(map(_value, node.elts))
    elif isinstance(node, ast.Dict):
        return {ast.literal_eval(key or node): _value(value) for key, value in zip(node.keys, node.values)}
    return ast.literal_eval(node)
