"""Train one model of each family on two gloo ranks, and save what each rank ends with in a folder."""

import sys
from pathlib import Path

import torch
import torch.distributed as dist
from mmengine.model import MMDistributedDataParallel
from tiny import FAMILIES, cpu_optimizer, initialised, random_batch, tiny_config
from torch.nn.utils import parameters_to_vector


def train(rank, folder):
    dist.init_process_group('gloo', init_method=(folder / 'store').as_uri(), rank=rank, world_size=2)
    torch.manual_seed(rank)
    results = {}
    for name in FAMILIES:
        cfg = tiny_config(name)
        # DDP raises on the second step if the first left a parameter without gradient.
        model = MMDistributedDataParallel(module=initialised(cfg), find_unused_parameters=False)
        optimizer = cpu_optimizer(cfg, model)
        start = parameters_to_vector(model.parameters()).detach()
        for size in (96, 160, 224, 96):
            loss = model.train_step(random_batch(size), optimizer)['loss'].item()
        results[name] = dict(start=start, loss=loss, weights=parameters_to_vector(model.parameters()).detach())
    torch.save(results, folder / f'{rank}.pt')
    dist.destroy_process_group()


if __name__ == '__main__':
    torch.multiprocessing.start_processes(train, (Path(sys.argv[1]),), nprocs=2, start_method='fork')
