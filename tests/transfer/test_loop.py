import uuid

import pytest
import torch
from mmengine.model import BaseModel
from mmengine.runner import Runner

import mmet.transfer  # noqa: F401


class Numbers(torch.utils.data.Dataset):
    reads = 0  # On the class, since the Runner copies the dataset.

    def __len__(self):
        return 7

    def __getitem__(self, index):
        Numbers.reads += 1
        return dict(inputs=torch.tensor(float(index)))


class Recorder(BaseModel):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.ones(()))
        self.batches = []

    def forward(self, inputs, mode):
        self.batches.append(inputs.tolist())
        return dict(loss=self.weight * inputs.mean())


def train(work_dir, loop, steps, workers=0):
    model, Numbers.reads = Recorder(), 0
    runner = Runner(
        model,
        str(work_dir),
        train_dataloader=dict(
            dataset=Numbers(),
            batch_size=2,
            num_workers=workers,
            persistent_workers=workers > 0,
            sampler=dict(type='InfiniteSampler'),
            collate_fn=dict(type='default_collate'),
        ),
        train_cfg=dict(type=loop, max_iters=steps),
        optim_wrapper=dict(optimizer=dict(type='SGD', lr=0.1)),
        default_hooks=dict(checkpoint=dict(type='SafeCheckpointHook', by_epoch=False, interval=5)),
        log_processor=dict(by_epoch=False),
        randomness=dict(seed=3),
        resume=True,
        experiment_name=uuid.uuid4().hex,
    )
    runner.train()
    return model.batches, Numbers.reads


@pytest.mark.parametrize('workers', [0, 1])
def test_a_resumed_run_sees_the_stock_order_and_loads_no_past_batch(tmp_path, workers):
    unbroken, _ = train(tmp_path / 'stock', 'IterBasedTrainLoop', 9)
    first, _ = train(tmp_path / 'ours', 'SeekingIterBasedTrainLoop', 5, workers)
    second, reads = train(tmp_path / 'ours', 'SeekingIterBasedTrainLoop', 9, workers)
    assert first + second == unbroken
    if not workers:
        assert reads == 4 * 2
