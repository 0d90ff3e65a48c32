import copy

import pytest
import torch
import torch.nn.functional as F
from mmpretrain.registry import MODELS

from mmet.errors import CheckpointError, SetupError
from tests.weights.models import CONVNEXT, RESNET, SWIN, SWIN_ARCH, VIT, VIT_ARCH, pretrain, same_tensors


@pytest.fixture
def path(tmp_path):
    return tmp_path / 'epoch_1.pth'


@pytest.fixture
def log(monkeypatch):
    lines = []
    monkeypatch.setattr('mmet.weights.pretrained.print_log', lambda line, logger: lines.append(line))
    return lines


def start_from(path, backbone_cfg, **changes):
    init_cfg = dict(type='PretrainedBackbone', checkpoint=path and str(path))
    model = MODELS.build(
        dict(
            type='ImageClassifier',
            backbone={**backbone_cfg, **changes, 'init_cfg': init_cfg},
            head=dict(type='LinearClsHead', in_channels=4, num_classes=3),
            init_cfg=dict(type='Constant', layer=['Linear', 'Conv2d'], val=1),
        )
    )
    model.init_weights()
    return model.eval().backbone


@pytest.mark.parametrize('cfg', [SWIN, VIT, RESNET, CONVNEXT], ids=lambda cfg: cfg['type'])
def test_no_other_initialiser_overwrites_the_loaded_weights(path, log, cfg):
    source = pretrain(cfg, path)
    assert same_tensors(source, start_from(path, cfg))
    count = sum(tensor.is_floating_point() for tensor in source.state_dict().values())
    assert log == [f'Loaded {count} of {count} backbone tensors from {path} (weights).']


def test_a_backbone_on_its_own_and_its_copy_load_separately(path):
    source = pretrain(VIT, path)
    original = MODELS.build({**VIT, 'init_cfg': [dict(type='PretrainedBackbone', checkpoint=path)]})
    clone = copy.deepcopy(original)
    clone.init_weights()
    assert same_tensors(source, clone)
    assert not same_tensors(source, original)


def test_clearing_init_cfg_restores_the_stock_initialisation():
    backbone = MODELS.build({**VIT, 'init_cfg': dict(type='PretrainedBackbone')})
    backbone.init_cfg = None
    backbone.init_weights()
    assert backbone.pos_embed.std() > 0


@pytest.mark.parametrize('cfg', [SWIN, CONVNEXT], ids=lambda cfg: cfg['type'])
def test_a_dense_task_may_add_norms_to_earlier_stages(path, log, cfg):
    source = pretrain(cfg, path)
    assert same_tensors(source, start_from(path, cfg, out_indices=(0, 1, 2, 3)))
    assert 'New for this task: norm0.weight, norm0.bias, norm1.weight and 3 more.' in log[0]


def test_an_mae_encoder_goes_into_a_pooling_vit(path, log):
    source = pretrain({**VIT, 'type': 'MAEViT'}, path)
    target = start_from(path, VIT, out_type='avg_featmap', final_norm=False)
    assert same_tensors(source.layers, target.layers)
    assert torch.equal(source.pos_embed, target.pos_embed)
    assert 'New for this task: ln2.weight, ln2.bias. Not used: ln1.weight, ln1.bias.' in log[0]


@pytest.mark.parametrize('size', [(96, 96), (32, 96)])
def test_a_resized_position_embedding_gives_the_features_that_the_source_does(path, size):
    source = pretrain(VIT, path)
    images = torch.randn(1, 3, *size, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(start_from(path, VIT, img_size=size)(images), source(images))


def test_swin_tables_are_resized_for_another_window(path, log):
    source = pretrain(SWIN, path).stages[1].blocks[0].attn.w_msa
    target = start_from(path, SWIN, img_size=384, window_size=12).stages[1].blocks[0].attn.w_msa
    for head in range(2):
        table = source.relative_position_bias_table[:, head].reshape(1, 1, 13, 13)
        expected = F.interpolate(table, size=23, mode='bicubic').flatten()
        torch.testing.assert_close(target.relative_position_bias_table[:, head], expected)
    assert target.relative_position_index.max() == 23 * 23 - 1
    assert 'Resized: stages.0.blocks.0' in log[0]


@pytest.mark.parametrize(
    ('source', 'target', 'cause'),
    [
        (VIT, SWIN, 'missing from the file'),
        (
            {**SWIN, 'arch': {**SWIN_ARCH, 'depths': [2, 2, 4, 2]}},
            SWIN,
            r'not in the model: stages\.2\.blocks\.2',
        ),
        (SWIN, {**SWIN, 'arch': {**SWIN_ARCH, 'depths': [2, 2, 4, 2]}}, r'the file: stages\.2\.blocks\.2'),
        (
            SWIN,
            {**SWIN, 'arch': {**SWIN_ARCH, 'num_heads': [2, 2, 2, 4]}},
            r'\[169, 1\] in the file, \[169, 2\]',
        ),
        (VIT, {**VIT, 'arch': {**VIT_ARCH, 'embed_dims': 32}}, 'another shape: cls_token'),
    ],
    ids=['family', 'deeper', 'shallower', 'heads', 'width'],
)
def test_another_architecture_is_refused(path, source, target, cause):
    pretrain(source, path)
    with pytest.raises(CheckpointError, match=f'(?s)does not match the {target["type"]} backbone.*{cause}'):
        start_from(path, target)


@pytest.mark.parametrize('key', ['norm3.weight', 'stages.0.blocks.0.norm1.bias'])
def test_one_missing_tensor_is_refused(path, key):
    state = pretrain(SWIN, path).state_dict()
    del state[key]
    torch.save(state, path)
    with pytest.raises(CheckpointError, match=f'1 missing from the file: {key}'):
        start_from(path, SWIN, out_indices=(0, 1, 2, 3))


def test_a_diverged_checkpoint_is_refused(path):
    state = pretrain(VIT, path).state_dict()
    state['cls_token'][0, 0, 0] = float('nan')
    torch.save(state, path)
    with pytest.raises(CheckpointError, match='NaN.*cls_token'):
        start_from(path, VIT)


def test_no_checkpoint_names_the_option():
    with pytest.raises(SetupError, match=r'model\.backbone\.init_cfg\.checkpoint=PATH'):
        start_from(None, VIT)
