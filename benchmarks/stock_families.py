"""Dry-run ``--curriculum et++`` on the smallest config of each ImageNet classification family in MMPretrain.

    python -m benchmarks.stock_families [--results FILE] [FAMILY ...]

Each config trains on made-up images at batch 2, for at least one optimizer step at each size, and then
validates. One runs at a time. Results are saved as they come, so a second call goes on where the first
stopped. It prints the table of docs/stock-configs.md.
"""

from __future__ import annotations

import argparse
import json
import multiprocessing
import os
import re
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import Any

import mmengine
import mmpretrain
import numpy as np
from mmengine.hooks import Hook
from PIL import Image

from mmet.config_tree import dicts_in, type_name
from mmet.engine.config.adapt import add_curriculum
from mmet.engine.config.reading import load_config
from mmet.engine.launch.runner import build_runner, loaders_of
from mmet.engine.planning.preflight import measure_costs, saving_shortfall
from mmet.errors import SetupError
from mmet.files import atomic_write

FORMAT_VERSION = 1
STOCK = Path(mmpretrain.__file__).parent / '.mim' / 'configs'
TRAINING_IMAGES = 40
#: The compute of two full-size steps at batch 2, which gives each stage at least one.
BUDGET = 2 * 2 / TRAINING_IMAGES


class SizeRecorder(Hook):
    """Notes the side of the images in each training step."""

    def __init__(self) -> None:
        self.sizes: list[int] = []

    def after_train_iter(self, runner: Any, batch_idx: int, data_batch: Any = None, outputs: Any = None) -> None:
        self.sizes.append(data_batch['inputs'][0].shape[-1])


def smallest_config(family: str) -> str | None:
    """Return the family's ImageNet-1K classifier with the fewest FLOPs that mmengine can read."""
    metafile = STOCK / family / 'metafile.yml'
    models = mmengine.load(metafile).get('Models', []) if metafile.exists() else []
    flops = {Path(model.get('Config') or '').name: model.get('Metadata', {}).get('FLOPs') for model in models}
    paths = sorted((STOCK / family).glob('*in1k*.py'))
    for path in sorted(paths, key=lambda path: float(flops.get(path.name) or 'inf')):
        try:
            cfg = mmengine.Config.fromfile(path)
        except RuntimeError:  # Some of RepLKNet's mix mmengine's two styles of config.
            continue
        if type_name(cfg.model) == 'ImageClassifier' and cfg.get('train_dataloader'):
            return f'{family}/{path.name}'
    return None


def write_images(root: Path) -> None:
    generator = np.random.default_rng(0)
    for split, count in (('train', TRAINING_IMAGES), ('val', 2)):
        for number in range(count):
            path = root / split / f'class{number % 2}' / f'{number}.jpg'
            path.parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(generator.integers(0, 256, (64, 64, 3), np.uint8)).save(path)


def dry_run(config: str) -> dict[str, Any]:
    """Train a stock config through its sizes, and say how it went."""
    recorder = SizeRecorder()
    with tempfile.TemporaryDirectory() as folder:
        write_images(Path(folder))
        try:
            runner = build_runner(_shrunk_config(config, folder))
            runner.register_hook(recorder)
            model = runner.train()
        except SetupError as error:
            outcome = 'failed' if recorder.sizes else 'refused'
            return dict(config=config, outcome=outcome, note=str(error))
    plan = runner.train_loop.plan
    planned = {stage.size: stage.image_cost for stage in plan.stages}
    if set(recorder.sizes) != set(planned):
        return dict(config=config, outcome='failed', note=f'The steps had the sizes {recorder.sizes}.')
    macs = measure_costs(model, sorted(planned))
    return dict(
        config=config,
        outcome='steps',
        sizes=sorted(planned),
        first_saving=macs[max(macs)] / macs[min(macs)],
        note=saving_shortfall(model, planned, max(planned)),
    )


def _shrunk_config(config: str, folder: str) -> mmengine.Config:
    cfg = load_config(STOCK / config, data_root=folder)
    add_curriculum(cfg, 'et++', dict(max_epochs=BUDGET, total_batch_size=2))
    cfg.merge_from_dict({'work_dir': f'{folder}/run', 'log_level': 'ERROR', 'randomness.seed': 0})
    cfg.default_hooks.checkpoint.update(interval=-1, save_last=False, save_best=None)
    for loader in loaders_of(cfg):
        loader.update(batch_size=2, num_workers=0)
    for node in list(dicts_in(cfg.model)):
        if type_name(node.get('init_cfg')) == 'Pretrained':  # Nothing is downloaded.
            node['init_cfg'] = None
    return cfg


def run_apart(config: str) -> dict[str, Any]:
    """Run in a process of its own, which gives its memory back and cannot take the others down.

    Its output, such as a hook's progress bar, goes to stderr and stays out of the table.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context('fork'), os.dup2, (2, 1)) as pool:
        try:
            return pool.submit(dry_run, config).result()
        except BrokenProcessPool:
            return dict(config=config, outcome='failed', note='The process died, perhaps for lack of memory.')
        except Exception as error:
            return dict(config=config, outcome='failed', note=f'{type(error).__name__}: {error}')


def format_row(result: dict[str, Any]) -> str:
    if result['outcome'] != 'steps':
        reason = re.split(r' \(|\. ', result['note'])[0]
        return f'| `{result["config"]}` | {result["outcome"]}: {reason} | | |'
    sizes = result['sizes']
    outcome = 'steps, with a warning' if result['note'] else 'steps'
    saving = f'{result["first_saving"]:.2f}× ({(sizes[-1] / sizes[0]) ** 2:.2f}×)'
    return f'| `{result["config"]}` | {outcome} | {", ".join(map(str, sizes))} | {saving} |'


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument('families', nargs='*', help='run these again; default: all that have no result yet')
    parser.add_argument('--results', type=Path, default=Path('work_dirs/stock_families.json'))
    args = parser.parse_args()
    known = sorted({path.parent.name for path in STOCK.glob('*/*in1k*.py')})
    if unknown := set(args.families) - set(known):
        parser.error(f'MMPretrain has no family {min(unknown)!r}')
    saved = json.loads(args.results.read_text()) if args.results.exists() else {}
    results = saved['families'] if saved.get('format_version') == FORMAT_VERSION else {}
    for family in args.families or [family for family in known if family not in results]:
        if config := smallest_config(family):
            results[family] = run_apart(config)
            print(family, results[family]['outcome'], results[family]['note'] or '', file=sys.stderr)
            with atomic_write(args.results) as file:
                file.write(json.dumps(dict(format_version=FORMAT_VERSION, families=results), indent=1).encode())
    print('| config | result | sizes | FLOPs saved at the first size (planned) |\n| --- | --- | --- | --- |')
    print(*(format_row(results[family]) for family in sorted(results)), sep='\n')
    outcomes = Counter(result['outcome'] for result in results.values())
    print(f'\n{outcomes["steps"]} step, {outcomes["refused"]} are refused, {outcomes["failed"]} fail.')
    sys.exit(1 if outcomes['failed'] else 0)


if __name__ == '__main__':
    main()
