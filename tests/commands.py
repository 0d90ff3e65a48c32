"""Running the project's scripts as a user would."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

REPO = Path(__file__).resolve().parents[1]


def free_port():
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        return str(probe.getsockname()[1])


def run(*command, cwd=REPO, check=True, **env):
    env = {**os.environ, 'PYTHON': sys.executable, 'PORT': free_port(), 'PYTHONPATH': str(REPO), **env}
    if str(REPO) in env['PYTHONPATH'].split(os.pathsep):
        env['PYTHONPATH'] += f'{os.pathsep}{REPO / "tests/subprocess_site"}'
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=env, capture_output=True, text=True, timeout=900)
    if check and done.returncode:
        raise AssertionError(f'{command} exited with {done.returncode}:\n{done.stdout[-3000:]}\n{done.stderr[-5000:]}')
    return done


def make_folder(root, train=4, val=2, side=40):
    """Two classes of noise, one redder than the other, with this many images each."""
    rng = np.random.RandomState(0)
    for split, count in dict(train=train, val=val).items():
        for channel, name in enumerate(['red', 'green']):
            (root / split / name).mkdir(parents=True)
            for number in range(count):
                image = rng.randint(0, 150, (side, side, 3)).astype(np.uint8)
                image[..., channel] += 100
                Image.fromarray(image).save(root / split / name / f'{number}.jpg')
    return root
