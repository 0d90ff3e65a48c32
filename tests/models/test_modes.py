"""Pre-training and fine-tuning from the shipped configs, on a few real photographs."""

import pytest
import torch

from benchmarks.mae import MAEExperiment
from benchmarks.modes import top1
from mmet.errors import SetupError
from mmet.weights import read_checkpoint


@pytest.fixture
def experiment(shared, tmp_path):
    for split, count in (('train', 32), ('val', 4)):
        for source in (shared / 'data/scenes' / split).glob('*/'):
            folder = tmp_path / 'data' / split / source.name
            folder.mkdir(parents=True)
            for image in sorted(source.iterdir())[:count]:
                (folder / image.name).symlink_to(image)
    return MAEExperiment(tmp_path / 'data', tmp_path)


def assert_started_from(runner, checkpoint, key):
    """A few small steps leave the weights near the checkpoint's, and far from any other random draw."""
    start, end = read_checkpoint(checkpoint)['state_dict'][key], runner.model.get_parameter(key)
    assert not torch.equal(start, end)
    assert torch.cosine_similarity(start.flatten(), end.flatten(), dim=0) > 0.99


def test_pretrains_then_fine_tunes_at_a_larger_size_on_other_classes(experiment):
    checkpoint = experiment.pretrain_supervised(epochs=0.5)
    assert len(read_checkpoint(checkpoint)['state_dict']['head.fc.bias']) == 6
    runner = experiment.finetune_supervised(checkpoint, epochs=0.7)
    assert runner.model.head.fc.out_features == 3 and top1(runner) > 0
    assert_started_from(runner, checkpoint, 'backbone.stages.2.blocks.0.qkv.weight')


def test_mae_loss_falls_at_each_size_and_its_encoder_fine_tunes(experiment):
    checkpoint, losses = experiment.pretrain(epochs=1.5)
    assert list(losses) == [48, 80, 112]
    assert all(loss.after < loss.before for loss in losses.values())
    runner = experiment.finetune(checkpoint, epochs=0.5)
    assert_started_from(runner, checkpoint, 'backbone.layers.1.ffn.layers.1.weight')


def test_fine_tuning_without_a_checkpoint_names_the_option(experiment):
    with pytest.raises(SetupError, match='model.backbone.init_cfg.checkpoint=PATH'):
        experiment.finetune('', epochs=0.5)
