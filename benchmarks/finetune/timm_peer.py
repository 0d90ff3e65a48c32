"""A plain fine-tuning in timm: its model, loader, optimizer and schedule, in a bare loop."""

from __future__ import annotations

import time
from pathlib import Path
from typing import Any

import timm
import torch
import torch.nn.functional as F
from timm.data import create_dataset, create_loader
from timm.optim import create_optimizer_v2
from timm.scheduler import CosineLRScheduler
from timm.utils import random_seed

BATCH = 32


def fine_tune(weights: str, data: Path, size: int, epochs: int, lr: float, seed: int) -> tuple[float, float]:
    """Train on ``data/train`` in bfloat16. Return the top-1 on ``data/val``, and the CPU seconds of the training."""
    start = time.process_time()
    random_seed(seed)
    images = create_dataset('', str(data / 'train'))
    model: Any = timm.create_model(f'hf-hub:{weights}', pretrained=True, num_classes=len(images.reader.class_to_idx))
    model.to(memory_format=torch.channels_last).train()
    common: dict[str, Any] = dict(input_size=size, batch_size=BATCH, interpolation='bicubic', num_workers=0)
    common.update(persistent_workers=False, device=torch.device('cpu'), use_prefetcher=False)
    # timm's default crops, down to 8% of the image, and its colour jitter are for hundreds of epochs.
    loader = create_loader(images, is_training=True, scale=(0.35, 1.0), color_jitter=0.0, **common)
    optimizer = create_optimizer_v2(model, 'adamw', lr=lr, weight_decay=0.05, fused=True)
    steps = epochs * len(loader)
    warm = steps // 10
    schedule = CosineLRScheduler(optimizer, steps - warm, warmup_t=warm, warmup_prefix=True, t_in_epochs=False)

    def forward(batch: torch.Tensor) -> torch.Tensor:
        with torch.autocast('cpu', torch.bfloat16):
            return model(batch.contiguous(memory_format=torch.channels_last)).float()

    for step, (batch, labels) in enumerate((pair for _ in range(epochs) for pair in loader), 1):
        F.cross_entropy(forward(batch), labels, label_smoothing=0.1).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step_update(step)
    seconds = time.process_time() - start

    model.eval()
    images = create_dataset('', str(data / 'val'))
    with torch.no_grad():
        loader = create_loader(images, crop_pct=model.pretrained_cfg['crop_pct'], **common)
        right = sum(int((forward(batch).argmax(1) == labels).sum()) for batch, labels in loader)
    return 100 * right / len(images), seconds
