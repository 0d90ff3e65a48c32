"""The data preprocessor of a curriculum."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any

import torch
from mmpretrain.models import ClsDataPreprocessor
from mmpretrain.models.utils.batch_augments import CutMix, Mixup
from mmpretrain.registry import MODELS
from mmpretrain.structures import DataSample

from .. import functional
from ..curriculum import current_stage
from ..errors import SetupError


@MODELS.register_module()
class CurriculumDataPreprocessor(ClsDataPreprocessor):
    """``ClsDataPreprocessor`` that never waits for the device, and can crop frequencies on the batch.

    Args:
        low_freq_crop: Apply the exact crop at the stage's size, after normalisation and before Mixup, as
            EfficientTrain does. Outside a curriculum's training step the images keep their size.
        channels_last: Return the batch in ``torch.channels_last`` memory format.
        **kwargs: ``ClsDataPreprocessor``'s arguments.
    """

    def __init__(self, low_freq_crop: bool = False, channels_last: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if low_freq_crop and self.pad_size_divisor > 1:
            raise SetupError('`low_freq_crop` would take the padding for part of the image: unset `pad_size_divisor`.')
        self.low_freq_crop = low_freq_crop
        self.channels_last = channels_last
        self._non_blocking = True
        augments = self.batch_augments.augments if self.batch_augments else []
        self._stock_mixing = all(augment is None or type(augment) in (Mixup, CutMix) for augment in augments)

    def forward(self, data: dict, training: bool = False) -> dict:
        """Move and normalise the images, crop them, and mix them if ``training``."""
        inputs = super().forward({'inputs': data['inputs']})['inputs']
        stage = current_stage()
        if self.low_freq_crop and stage is not None:
            inputs = functional.low_freq_crop(inputs, stage.shape)

        samples = data.get('data_samples')
        if samples and isinstance(samples[0], DataSample):
            scores = self._move_labels(samples)
            if scores is not None:
                if training and self.batch_augments is not None:
                    inputs, scores = self._mix(inputs, scores)
                for sample, score in zip(samples, scores):
                    sample.set_gt_score(score)
        else:
            samples = self.cast_data(samples)

        if self.channels_last and inputs.ndim == 4:
            inputs = inputs.contiguous(memory_format=torch.channels_last)
        return {'inputs': inputs, 'data_samples': samples}

    def _move_labels(self, samples: Sequence[DataSample]) -> torch.Tensor | None:
        """Put every ``gt_label`` on the device in one transfer, and return the batch's scores, if any."""
        scores = None
        if 'gt_score' in samples[0]:
            scores = self.cast_data(torch.stack([sample.gt_score for sample in samples]))
        if 'gt_label' in samples[0]:
            counts = [sample.gt_label.shape[0] for sample in samples]
            labels = torch.cat([sample.gt_label for sample in samples])
            if scores is None and self.to_onehot:
                scores = self._one_hot(labels, counts, self.num_classes or samples[0].get('num_classes'))
            for sample, label in zip(samples, self.cast_data(labels).split(counts)):
                sample.set_gt_label(label)
        return scores

    def _one_hot(self, labels: torch.Tensor, counts: list[int], num_classes: int | None) -> torch.Tensor:
        if num_classes is None:
            raise SetupError('Mixup and `to_onehot` need the number of classes: set `data_preprocessor.num_classes`.')
        if labels.is_cpu and (wrong := labels[(labels < 0) | (labels >= num_classes)]).numel():
            raise SetupError(
                f'A sample has the label {int(wrong[0])}, but there are {num_classes} classes. Set '
                "`data_preprocessor.num_classes`, and the head's `num_classes`, to match the data."
            )
        rows = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
        cells = self.cast_data(rows) * num_classes + self.cast_data(labels)
        scores = cells.new_zeros(len(counts) * num_classes)
        return scores.scatter_add_(0, cells, torch.ones_like(cells)).view(len(counts), num_classes)

    def _mix(self, inputs: torch.Tensor, scores: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        # Mixup and CutMix index the batch with `torch.randperm`. From the host, that is a blocking copy.
        with inputs.device if self._stock_mixing and not inputs.is_cpu else nullcontext():
            return self.batch_augments(inputs, scores)
