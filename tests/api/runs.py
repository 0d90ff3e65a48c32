"""Reading back what a run did."""

import json


def logged(work_dir, name):
    """The value of ``name`` at each step that was logged."""
    records = [json.loads(line) for path in sorted(work_dir.glob('*/vis_data/scalars.json')) for line in path.open()]
    return [record[name] for record in records if 'loss' in record]


def stop_at(step):
    return {'custom_hooks': [dict(type='Mishap', at=step)]}


def record(work_dir):
    return json.loads((work_dir / 'run.json').read_text())
