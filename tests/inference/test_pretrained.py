from types import SimpleNamespace

import pytest
import timm
import torch
from mmengine.runner import Runner
from mmpretrain.registry import MODELS

from mmet.engine.config.pretrained import use_pretrained
from mmet.errors import CheckpointError
from mmet.weights import PretrainedBackboneHook
from tests.engine.tiny import Interrupted, load, tiny_config, train

STILL = dict(optim_wrapper__optimizer__lr=0.0, param_scheduler=None, train_cfg__max_epochs=1)
AT_ONCE = dict(custom_hooks=[dict(type='Mishap', at=0)], train_cfg__curriculum='baseline')


@pytest.fixture(scope='module')
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp('first')
    train(folder, train_cfg__max_epochs=1)
    return folder


def started(work_dir, checkpoint, **options):
    """The model as it is before the first step."""
    cfg = tiny_config(work_dir, **AT_ONCE, **options)
    use_pretrained(cfg, checkpoint)
    runner = Runner.from_cfg(cfg)
    with pytest.raises(Interrupted):
        runner.train()
    return runner.model


def test_the_backbone_and_its_average_start_from_a_work_directory_with_a_new_head(first, tmp_path):
    cfg = tiny_config(
        tmp_path,
        **STILL,
        custom_hooks=[dict(type='EMAHook')],
        load_from='gone.pth',
        model__init_cfg=dict(type='Pretrained', checkpoint='gone.pth'),
    )
    use_pretrained(cfg, first)
    Runner.from_cfg(cfg).train()
    before, after = (load(folder / 'epoch_1.pth')['state_dict'] for folder in (first, tmp_path))
    assert [key for key in before if torch.allclose(before[key], after[key])] == [
        'backbone.layers.0.weight',
        'backbone.layers.0.bias',
    ]


def test_a_resume_does_not_need_the_file(first, tmp_path):
    source = tmp_path / 'source.pth'
    source.write_bytes((first / 'epoch_1.pth').read_bytes())

    def run(name, **options):
        cfg = tiny_config(tmp_path / name, train_cfg__max_epochs=2, **options)
        use_pretrained(cfg, source)
        return Runner.from_cfg(cfg).train().state_dict()

    whole = run('whole')
    source.unlink()
    torch.testing.assert_close(run('again', resume=True, load_from=str(tmp_path / 'whole/epoch_1.pth')), whole)
    with pytest.raises(CheckpointError, match='does not exist'):
        use_pretrained(tiny_config(tmp_path / 'new'), source)


def test_another_backbone_is_refused(first, tmp_path):
    with pytest.raises(CheckpointError, match='missing from the file: layers.1.weight'):
        started(tmp_path, first, model__backbone__norm=True)


VIT = dict(img_size=24, patch_size=8, embed_dim=8, depth=1, num_heads=2)
TIMM = dict(model_name='vit_tiny_patch16_224', pretrained=True, **VIT)
STOCK = dict(
    type='VisionTransformer',
    arch=dict(embed_dims=8, num_layers=1, num_heads=2, feedforward_channels=32),
    img_size=24,
    patch_size=8,
)


@pytest.mark.parametrize(
    'options',
    [
        dict(model__backbone=STOCK, model__neck=None),
        dict(model__backbone=dict(type='TIMMBackbone', **TIMM), model__neck__dim=1, model__head__in_channels=10),
        dict(model=dict(_delete_=True, type='TimmClassifier', num_classes=3, **TIMM)),
    ],
    ids=['stock', 'TIMMBackbone', 'TimmClassifier'],
)
def test_the_authors_and_timms_layout_gives_timms_features(options, tmp_path):
    source = timm.create_model('vit_tiny_patch16_224', num_classes=7, **VIT).eval()
    torch.save(dict(model=source.state_dict()), tmp_path / 'vit.pth')
    images = torch.randn(2, 3, 24, 24)
    model = started(tmp_path, tmp_path / 'vit.pth', **options).eval()
    features = model.backbone(images)[-1] if hasattr(model, 'backbone') else model.extract_feat(images)
    torch.testing.assert_close(
        features[:, 0] if features.ndim == 3 else features, source.forward_features(images)[:, 0]
    )


def test_a_head_inside_the_backbone_stays_new(tmp_path):
    lenet = dict(type='ImageClassifier', backbone=dict(type='LeNet5', num_classes=7), head=dict(type='ClsHead'))
    source = MODELS.build(lenet).state_dict()
    torch.save(source, tmp_path / 'lenet.pth')
    lenet['backbone']['num_classes'] = 3
    model = MODELS.build(lenet)
    PretrainedBackboneHook(tmp_path / 'lenet.pth').before_train(SimpleNamespace(model=model, iter=0))
    new = [key for key, tensor in model.state_dict().items() if not torch.equal(tensor, source[key])]
    assert new == ['backbone.classifier.2.weight', 'backbone.classifier.2.bias']
