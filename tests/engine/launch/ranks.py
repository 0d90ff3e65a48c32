"""Trains several tiny configs in one distributed launch: ``torchrun ranks.py JOBS.json``."""

import json
import os
import sys
from pathlib import Path

if __name__ == '__main__':
    sys.path.insert(0, str(Path(__file__).resolve().parents[3]))
    import mmengine.runner.runner
    import torch
    from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import allreduce_hook

    from mmet.engine.checkpoints import shared_folder
    from mmet.engine.launch.runner import build_runner
    from mmet.errors import MmetError
    from tests.engine.tiny import tiny_config

    mmengine.runner.runner.collect_env = dict  # As in conftest.py.
    # As on two nodes, the ranks have no current folder in common, and a new group might not connect.
    node = Path(sys.argv[1]).with_name(f'node{os.environ["RANK"]}')
    node.mkdir()
    os.chdir(node)
    shared_folder._PATIENCE_SECONDS = 0
    torch.distributed.new_group = None
    for work_dir, options in json.loads(Path(sys.argv[1]).read_text()).items():
        runner = build_runner(tiny_config(work_dir, launcher='pytorch', **options))
        syncs = []

        def count_and_average(state, bucket, syncs=syncs):
            syncs.append(bucket.index())
            return allreduce_hook(state, bucket)

        runner.model.register_comm_hook(None, count_and_average)
        try:
            runner.train()
            outcome = 'finished'
        except SystemExit as stop:
            outcome = f'exit {stop.code}'
        except MmetError as error:
            outcome = f'{type(error).__name__}: {error}'
        result = dict(outcome=outcome, steps=runner.iter, syncs=syncs.count(0))
        Path(work_dir, f'rank{runner.rank}.json').write_text(json.dumps(result))
