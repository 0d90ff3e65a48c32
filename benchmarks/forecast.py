"""The forecast of ``mmet bench`` against the real run, and the end of a run against its ``--hours``.

Each is a command of its own, timed on the clock from start to exit, so the machine must be idle.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks._timing import compare, report

CONFIGS = ('custom/resnet_112px.py', 'custom/swin_112px.py')


def main() -> None:
    parser = argparse.ArgumentParser(prog='python -m benchmarks.forecast', description=__doc__)
    parser.add_argument('data_root', help='a folder with train/ and val/, or a pack')
    parser.add_argument('--configs', nargs='+', default=CONFIGS)
    parser.add_argument('--epochs', type=float, default=2, help="of each run; 0 for the config's own (default: 2)")
    parser.add_argument('--seconds', type=float, default=20, help='that mmet bench measures for (default: 20)')
    parser.add_argument('--hours', type=float, help='compare a run of this many hours with the clock instead')
    parser.add_argument('--json', type=Path, default=Path('work_dirs/benchmarks/forecast.json'), help='the output')
    parser.set_defaults(rounds=1, clock='wall')
    args = parser.parse_args()

    rows, details = [], {}
    for config in args.configs:
        common = [config, '--data-root', args.data_root]
        if args.hours:
            common += ['--hours', str(args.hours)]
            expected, forecast = args.hours * 3600, None
        else:
            common += ['--epochs', str(args.epochs)] if args.epochs else []
            forecast = json.loads(_mmet('bench', *common, '--seconds', str(args.seconds), '--json'))
            expected = forecast['hours'] * 3600
        with tempfile.TemporaryDirectory() as work_dir:
            begin = time.perf_counter()
            _mmet('train', *common, '--work-dir', work_dir)
            real = time.perf_counter() - begin
            history = [json.loads(line) for line in Path(work_dir, 'history.jsonl').read_text().splitlines()]
        print(f'{config}: {expected:.1f} s expected, {real:.1f} s taken ({expected / real - 1:+.1%}; the aim is ±15%)')
        steps = history[-1]['step']
        rows.append(compare({config: [real / steps], 'expected': [expected / steps]}, config, 'expected'))
        details[config] = dict(expected=expected, real=real, forecast=forecast, history=history)
    report('\nReal runs against their expected time', rows, args, unit='steps', details=details)


def _mmet(*arguments: str) -> str:
    done = subprocess.run([sys.executable, '-m', 'mmet', *arguments], capture_output=True, text=True)
    if done.returncode:
        sys.exit(f'mmet {arguments[0]} failed:\n{done.stderr[-3000:]}')
    return done.stdout


if __name__ == '__main__':
    main()
