"""Train the smallest config of each family in MMPretrain, MMSegmentation and MMDetection under `--curriculum et++`.

Each takes a few steps at batch 2, on drawn images and random weights, and if it can at reduced sizes. Rows are saved as
they come, so a second call goes on where the first stopped. A config that does not train is tried again at full size
alone, which tells a refusal by mmet from a config that needs other data, another package or a GPU.
"""

from __future__ import annotations

import argparse
import csv
import importlib
import io
import multiprocessing
import os
import re
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any
from unittest import mock

from mmet.files import atomic_write

from .._curves import markdown_table
from .._timing import level_the_heap
from .catalogue import TOOLBOXES, families_of, smallest_config
from .dry_run import dry_run

FORMAT_VERSION = 2
OUTCOMES = ('trains', 'refused', 'does not run here', 'failed')
_AT_ANY_SIZE = '^--curriculum|mmet cannot|install|not found|needs `|finite|downloads no|No such file'


def run_apart(toolbox: str, config: str, curriculum: str, side: int = 256) -> dict[str, Any]:
    """Run in a process of its own, which gives its memory back and cannot take the others down."""
    with ProcessPoolExecutor(1, multiprocessing.get_context('fork'), os.dup2, (2, 1)) as pool:
        try:
            return pool.submit(dry_run, toolbox, config, curriculum, side).result()
        except Exception as error:
            return dict(config=config, outcome='failed', note=f'{type(error).__name__}: {error}')


def try_family(toolbox: str, config: str) -> dict[str, Any]:
    """The row of one config."""
    for side in (256,) if toolbox == 'mmpretrain' else (128, 256, 512, 10**6):  # A model may need its config's sizes.
        result = run_apart(toolbox, config, 'et++', side)
        if result['outcome'] == 'trains' or re.search(_AT_ANY_SIZE, result['note']):
            break
    if result['outcome'] != 'trains' and not result['note'].startswith(('--curriculum', "MMPretrain's MAEViT")):
        control = run_apart(toolbox, config, 'baseline', side)
        if control['outcome'] != 'trains' and not re.search('final_size|mmet cannot', control['note']):
            result.update(outcome='does not run here', note=control['note'])
    result['note'] = re.sub(r'(?<![\w.])/\S*/', '', ' '.join(result['note'].split()))[:320]  # Without folders.
    return dict(toolbox=toolbox, **result, format_version=FORMAT_VERSION)


def format_counts(rows: list[dict[str, Any]]) -> str:
    """A Markdown table of how many families of each toolbox had each outcome."""
    counts = Counter((row['toolbox'], row['outcome']) for row in rows)
    tried = [name for name in TOOLBOXES if any(row['toolbox'] == name for row in rows)]
    lines = [[f'`{name}`', *(str(counts[name, outcome]) for outcome in OUTCOMES)] for name in tried]
    return markdown_table(['toolbox', *OUTCOMES], lines)


def read_rows(path: Path) -> list[dict[str, Any]]:
    """The rows of this format in ``path``, which need not exist yet."""
    rows = csv.DictReader(path.read_text(encoding='utf-8').splitlines() if path.exists() else ())
    return [row for row in rows if row.get('format_version') == str(FORMAT_VERSION)]


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.stock_families', description=__doc__)
    parser.add_argument('families', nargs='*', help='run these again; default: all that have no row yet')
    parser.add_argument('--toolboxes', nargs='+', choices=TOOLBOXES, default=TOOLBOXES)
    parser.add_argument('--results', type=Path, default=Path('docs/stock-families.csv'), help='default: %(default)s')
    args = parser.parse_args()
    known = [(toolbox, family) for toolbox in args.toolboxes for family in families_of(toolbox)]
    if unknown := set(args.families) - {family for _, family in known}:
        parser.error(f'there is no family {min(unknown)!r}')
    for toolbox in args.toolboxes:  # Once, for all the processes.
        for part in ('datasets', 'engine', 'models', 'visualization'):
            importlib.import_module(f'{toolbox}.{part}')
    rows = {(row['toolbox'], row['config'].partition('/')[0]): row for row in read_rows(args.results)}
    # A Runner takes longer to ask the compilers for their versions, and to prettify its config, than for these steps.
    mock.patch('mmengine.runner.runner.collect_env', dict).start()
    mock.patch('mmengine.config.config.FormatCode', lambda text, **_: (text, False), create=True).start()
    mock.patch('torch.hub.download_url_to_file', side_effect=OSError('the survey downloads no weights')).start()
    level_the_heap()
    for key in known:
        if (key[1] in args.families if args.families else key not in rows) and (config := smallest_config(*key)):
            rows[key] = row = try_family(key[0], config)
            print(*row.values(), file=sys.stderr)
            writer = csv.DictWriter(text := io.StringIO(), row, lineterminator='\n')
            writer.writeheader()
            writer.writerows(rows[name] for name in sorted(rows))
            with atomic_write(args.results) as file:
                file.write(text.getvalue().encode())
    print(format_counts(list(rows.values())))
    sys.exit(any(row['outcome'] == 'failed' for row in rows.values()))


if __name__ == '__main__':
    main()
