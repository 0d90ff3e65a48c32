"""The 112-pixel custom configs, as the benchmarks of whole runs use them."""

from typing import Any


def at_size(cfg: Any, size: int) -> None:
    """Give ``cfg`` this final size, no workers, and one validation at the end."""
    cfg.train_cfg.update(final_size=size, val_interval=10**6)
    cfg.train_dataloader.num_workers = cfg.val_dataloader.num_workers = 0
    cfg.train_dataloader.dataset.pipeline[0].final_size = size
    _, resize, crop, _ = cfg.val_dataloader.dataset.pipeline
    resize.scale, crop.crop_size = resize.scale * size // crop.crop_size, size
