"""A shipped config on a folder of images, with a model of a block or two of each kind."""

from mmet.engine.config.reading import load_config
from tests.models.tiny import tiny_config


def narrow_config(name, data, batch_size):
    """``name`` is the path under configs/ without the ending. A step is one micro-batch, loaded in this process."""
    cfg = load_config(f'{name}.py', None, data)
    cfg.train_dataloader.update(batch_size=batch_size, num_workers=0)
    cfg.train_cfg.total_batch_size = batch_size
    if cfg.model.backbone.get('depth', 50) >= 50:  # A smaller ResNet is small enough as it is.
        model = tiny_config(name).model
        if 'num_classes' in model.head:
            model.head.num_classes = cfg.model.head.num_classes
        cfg.model = model
    return cfg
