import pytest
import torch
from mmpretrain.structures import DataSample
from torch.utils.data import DataLoader

from mmet.curriculum import SampleStage, current_stage, use_stage
from mmet.datasets import ReplayBufferDataset
from mmet.errors import SetupError


class Counting:
    metainfo = dict(classes=('a',))

    def __init__(self, dtype=torch.uint8):
        self.calls, self.dtype = 0, dtype

    def __len__(self):
        return 200

    def __getitem__(self, index):
        self.calls += 1
        size = current_stage().size if current_stage() else 64
        return dict(
            inputs=torch.full((3, size, size), index, dtype=self.dtype),
            data_samples=DataSample(gt_label=index),
        )


def value(sample):
    return int(sample['inputs'][0, 0, 0])


@pytest.mark.parametrize('n_buffer', [0, 1, 3])
def test_under_a_stock_loop_the_pipeline_runs_for_one_sample_in_n_plus_one(n_buffer):
    replay = ReplayBufferDataset(Counting(), n_buffer)
    assert len([replay[index] for index in range(len(replay))]) == 200
    assert replay.dataset.calls == 200 / (n_buffer + 1)
    assert replay.metainfo == Counting.metainfo


def test_the_oldest_samples_go_first_and_the_cap_holds():
    replay = ReplayBufferDataset(Counting(), max_memory_mb=0.1)  # Room for 6.
    for index in range(50):
        replay.fresh(index)
        assert replay.buffered_bytes <= 0.1 * 2**20
    assert {value(replay.replayed(0)) for _ in range(300)} == set(range(44, 50))


def test_workers_share_the_cap():
    replay = ReplayBufferDataset(Counting(), max_memory_mb=0.2)

    def held(_):
        return torch.utils.data.get_worker_info().dataset.buffered_bytes

    most = max(DataLoader(replay, batch_size=20, num_workers=2, collate_fn=held, multiprocessing_context='fork'))
    assert 0.08 * 2**20 < most <= 0.1 * 2**20


def test_a_new_size_empties_the_buffer():
    replay = ReplayBufferDataset(Counting())
    with use_stage(SampleStage(8, 64)):
        replay.fresh(1)
    with use_stage(SampleStage(16, 64)):
        assert value(replay.replayed(2)) == 2
        assert replay.replayed(3)['inputs'].shape == (3, 16, 16)


def test_changing_a_sample_does_not_change_the_buffer():
    replay = ReplayBufferDataset(Counting())
    for sample in (replay.fresh(7), replay.replayed(0)):
        sample['inputs'].zero_()
        sample['data_samples'].set_gt_score([0.5, 0.5])  # As Mixup does.
    sample = replay.replayed(0)
    assert value(sample) == 7 and sample['data_samples'].to_dict() == dict(gt_label=7)


@pytest.mark.parametrize(
    ('use', 'message'),
    [
        (lambda: ReplayBufferDataset(Counting(), -1), 'whole number'),
        (lambda: ReplayBufferDataset(Counting(), [1, 0])[0], 'needs CurriculumTrainLoop'),
        (lambda: ReplayBufferDataset(Counting(), [1, 0]).by_stage(3), '2 entries for a curriculum of 3'),
        (lambda: ReplayBufferDataset(Counting(torch.float32))[0], 'keeps uint8'),
        (lambda: ReplayBufferDataset(Counting(), max_memory_mb=0.001)[0], 'Raise max_memory_mb'),
    ],
)
def test_misuse_is_named(use, message):
    with pytest.raises(SetupError, match=message):
        use()
