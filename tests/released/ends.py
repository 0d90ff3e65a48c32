"""Comparing a resumed run with the end that a release reached."""

import torch

from tests.engine.tiny import load


def assert_ends_as_released(work_dir, released_end):
    """The margin is for the rounding of another torch or processor: torch 2.1 ends 6e-6 away."""
    end = load(work_dir / 'epoch_4.pth')
    for key, weights in load(released_end).items():
        torch.testing.assert_close(dict(end[key]), dict(weights), rtol=0, atol=3e-5)
