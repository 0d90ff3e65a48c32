"""NCCL's rules, put on the collectives of every test: gloo, and one rank alone, take tensors that NCCL refuses.

``subprocess_site/sitecustomize.py`` does the same in the ranks that a test starts.
"""

import functools
import sys

import mmengine.dist
import torch
import torch.distributed
from torch.utils._pytree import tree_leaves

COLLECTIVES = (
    *('all_reduce', 'broadcast', 'reduce', 'all_gather', 'all_gather_into_tensor', 'gather', 'scatter'),
    *('reduce_scatter', 'reduce_scatter_tensor', 'all_to_all', 'all_to_all_single', 'send', 'recv'),
)
_BITWISE = (torch.distributed.ReduceOp.BAND, torch.distributed.ReduceOp.BOR, torch.distributed.ReduceOp.BXOR)


def _under_the_rules(collective):
    @functools.wraps(collective)
    def checked(*args, **kwargs):
        for leaf in tree_leaves((args, kwargs)):
            if isinstance(leaf, torch.distributed.ReduceOp.RedOpType):
                assert leaf not in _BITWISE, f'NCCL has no {leaf}'
            if torch.is_tensor(leaf):
                given = f'{collective.__name__} is given {leaf.dtype} of shape {tuple(leaf.shape)}'
                assert not leaf.is_sparse and leaf.dtype != torch.int16, f'NCCL refuses its type: {given}'
                dense = leaf.is_contiguous() or leaf.is_contiguous(memory_format=torch.channels_last)
                assert dense, f'NCCL takes only contiguous tensors: {given} and strides {leaf.stride()}'
        return collective(*args, **kwargs)

    return checked


def enforce():
    """mmengine's functions are checked too, since on one rank they stop short of torch's."""
    ours = [module for name, module in sys.modules.items() if name.startswith('mmet.')]  # They import by name.
    for library in (torch.distributed, mmengine.dist):
        for name in filter(vars(library).__contains__, COLLECTIVES):
            stock = getattr(library, name)
            for module in (library, *ours):
                if vars(module).get(name) is stock:
                    setattr(module, name, _under_the_rules(stock))
