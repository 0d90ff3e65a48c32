"""``--cfg-options``."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from typing import Any

from mmengine.config import Config, ConfigDict

from mmet.config_tree import SETTINGS, parts_of, settings_of
from mmet.engine.checks.mistakes import did_you_mean
from mmet.errors import SetupError

_DELETE = '_delete_'
# Close enough to a setting's name to be a slip of the hand, and not a name of the user's own.
_MISSPELT = 0.88
#: Entries whose readers pass over a key that they do not know, and the keys that they do know.
_LENIENT = {
    'optim_wrapper.paramwise_cfg': (
        *('custom_keys', 'bypass_duplicate', 'layer_decay_rate', 'bias_lr_mult', 'dcn_offset_lr_mult'),
        *(f'{part}_decay_mult' for part in ('bias', 'norm', 'flat', 'dwconv')),
    ),
    'model.train_cfg': ('augments', 'probs'),
    'auto_scale_lr': ('enable', 'base_batch_size'),
}


def apply_options(cfg: Config, options: Mapping[str, Any]) -> list[str]:
    """Set each dotted key, as mmengine does, and return a warning for each that has no effect.

    Unlike mmengine, this also sets one item of a list, and an entry below one that is None.
    """
    warnings = []
    for key, value in sorted(options.items(), key=lambda item: not item[0].endswith(_DELETE)):
        root, *rest = key.split('.')
        if '' in (root, *rest):
            raise SetupError(f'--cfg-options: {key!r} is not a path such as train_cfg.max_epochs.')
        if root not in SETTINGS:
            warnings.append(_no_effect(cfg, key))
        cfg[root] = _merged(cfg.get(root), rest, copy.deepcopy(value), root, key)
    return warnings


def apply_early_options(cfg: Config, options: Mapping[str, Any], hold_loop: bool) -> tuple[list[str], dict[str, Any]]:
    """`apply_options`; but with ``hold_loop``, return the loop's new arguments after the warnings, and do not set them.

    The schedulers were written for the file's own epochs, so ``--curriculum`` has to see those first.
    """
    options = flatten(options, 'train_cfg')
    held = {key: options.pop(key) for key in list(options) if hold_loop and _is_for_the_new_loop(key)}
    warnings = apply_options(cfg, options)
    changed = Config(dict(train_cfg=copy.deepcopy(cfg.get('train_cfg'))))
    apply_options(changed, held)
    return warnings, {name: changed.train_cfg[name] for name in (key.split('.')[1] for key in held)}


def _is_for_the_new_loop(key: str) -> bool:
    root, *rest = key.split('.')
    return root == 'train_cfg' and bool(rest) and rest[0] not in ('type', 'by_epoch', 'max_iters', '_delete_')


def flatten(options: Mapping[str, Any], root: str) -> dict[str, Any]:
    """Spell a dict given for ``root`` as dotted keys, unless it replaces the whole entry."""
    whole = options.get(root)
    if not isinstance(whole, Mapping) or whole.get(_DELETE):
        return dict(options)
    return {f'{root}.{key}': value for key, value in whole.items()} | {k: v for k, v in options.items() if k != root}


def misspelt_settings(cfg: Config) -> Iterator[str]:
    """Yield a warning for each name that nothing reads, and that is nearly the name of a setting."""
    for path, part in parts_of(settings_of(cfg)):
        known = _LENIENT.get(path, ())
        for name in (name for name in part if known and name not in known):
            if hint := did_you_mean(str(name), known, _MISSPELT):
                yield f'Nothing reads `{name}` of {path}. {hint}'
    used = [value for _, part in parts_of(settings_of(cfg)) for value in part.values()]
    used += [item for value in used if isinstance(value, (list, tuple)) for item in value]
    usual = [name for name in SETTINGS if not name.startswith('tta_')]  # `test_pipeline` is no misspelling.
    for name in cfg:
        hint = '' if name in SETTINGS else did_you_mean(name, usual, _MISSPELT)
        if hint and name not in getattr(cfg, '_imported_names', ()) and cfg[name] not in used:
            yield f'Nothing reads `{name}` of the config. {hint}'


def _merged(node: Any, path: list[str], value: Any, at: str, key: str) -> Any:
    """Return ``node``, which is the entry ``at``, with ``value`` at ``path`` below it."""
    if not path:
        if not isinstance(value, dict):
            return value
        by_position = isinstance(node, (list, tuple)) and all(str(name).isdigit() for name in value)
        node = node if not value.pop(_DELETE, False) and (by_position or isinstance(node, dict)) else ConfigDict()
        for name, item in value.items():
            node = _merged(node, [name], item, at, key)
        return node
    name, *rest = path
    if name == _DELETE:
        return ConfigDict() if value else node
    if node is None or isinstance(node, dict):
        node = ConfigDict(node or {})  # A copy: in a pure-Python config, two entries may be one object.
        node[name] = _merged(node.get(name), rest, value, f'{at}.{name}', key)
        return node
    if not isinstance(node, (list, tuple)):
        raise SetupError(f'--cfg-options {key}: {at} is {node!r}, which has no entries. Set {at} itself.')
    if not str(name).isdigit() or int(name) >= len(node):
        items = [f'{n}: {item.get("type") if isinstance(item, dict) else item}' for n, item in enumerate(node)]
        advice = f'Name an item by its position ({", ".join(items)})' if items else f'It is empty: set {at} itself'
        raise SetupError(f'--cfg-options {key}: {at} is a list, and has no item {name!r}. {advice}.')
    items = list(node)
    items[int(name)] = _merged(items[int(name)], rest, value, f'{at}.{name}', key)
    return type(node)(items)


def _no_effect(cfg: Config, key: str) -> str:
    """Refuse a key that was surely meant for a setting. Any other may be for a hook of the user's own."""
    root = key.partition('.')[0]
    parts = list(parts_of(settings_of(cfg)))
    if root in cfg:
        copies = [f'{at}.{name}'.lstrip('.') for at, part in parts for name in part if part[name] == cfg[root]]
        advice = f' Set {copies[0]}{key[len(root) :]}.' if copies and isinstance(cfg[root], (dict, list)) else ''
        return f'{key} changes nothing else: `{root}` is a variable that the config has already used.{advice}'
    if hint := did_you_mean(root, SETTINGS, 0.8):
        raise SetupError(f'--cfg-options {key}: the config has no `{root}`. {hint}')
    if places := [f'{at}.{key}' for at, part in parts if root in part]:
        raise SetupError(f'--cfg-options {key}: give the whole path, as in {" or ".join(places[:3])}.')
    return f'{key} is new to the config, and neither mmengine nor mmet reads `{root}`.'
