import pytest
import torch
from mmengine.logging import HistoryBuffer
from mmengine.runner import load_checkpoint
from mmpretrain.registry import MODELS

from mmet.cli import main
from tests.weights.models import SWIN, VIT, pretrain, randomize


def classifier(backbone_type):
    return MODELS.build(
        dict(
            type='ImageClassifier',
            backbone={**SWIN, 'type': backbone_type},
            neck=dict(type='GlobalAveragePooling'),
            head=dict(type='LinearClsHead', in_channels=64, num_classes=2),
        )
    )


@pytest.mark.parametrize('flags', [[], ['--no-ema']], ids=['ema', 'trained'])
def test_stock_mmpretrain_gives_the_same_logits_from_a_small_file(tmp_path, flags):
    average, trained = (randomize(classifier('AdaptiveSwinTransformer'), seed) for seed in (0, 1))
    checkpoint = {
        'state_dict': average.state_dict(),
        'ema_state_dict': {f'module.{key}': tensor for key, tensor in trained.state_dict().items()},
        'optimizer': {'state': torch.zeros(500_000)},
        'message_hub': {'log_scalars': {'loss': HistoryBuffer([1.0], [1])}},
        'meta': {'dataset_meta': {'classes': ('sea', 'street')}, 'cfg': 'raise SystemExit'},
    }
    source, output = tmp_path / 'epoch_1.pth', tmp_path / 'new folder' / 'swin.pth'
    torch.save(checkpoint, source)
    assert main(['export', str(source), str(output), *flags]) == 0

    stock = classifier('SwinTransformer').eval()
    meta = load_checkpoint(stock, str(output), strict=True)['meta']
    images = torch.randn(1, 3, 224, 224, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(stock(images), (trained if flags else average)(images), atol=1e-4, rtol=0)
    assert meta == {'mmet': {'format_version': 1}, 'dataset_meta': {'classes': ('sea', 'street')}}
    assert output.stat().st_size < source.stat().st_size / 3


def test_an_mae_loses_its_decoder(tmp_path):
    state = {'backbone.cls_token': torch.ones(1), 'neck.mask_token': torch.ones(1)}
    torch.save({'state_dict': state}, tmp_path / 'mae.pth')
    assert main(['export', str(tmp_path / 'mae.pth'), str(tmp_path / 'out.pth')]) == 0
    assert list(torch.load(tmp_path / 'out.pth', weights_only=True)['state_dict']) == ['backbone.cls_token']


def test_bad_input_stops_with_its_cause_and_loses_nothing(tmp_path, capsys):
    pretrain(VIT, tmp_path / 'good.pth')
    original = (tmp_path / 'good.pth').read_bytes()
    (tmp_path / 'cut.pth').write_bytes(original[:5000])
    torch.save({'model': {'blocks.0.attn.qkv.weight': torch.ones(1)}}, tmp_path / 'authors.pth')
    cases = [
        ('absent.pth', 'out.pth', 'does not exist'),
        ('cut.pth', 'out.pth', 'truncated'),
        ('authors.pth', 'out.pth', 'mmet convert'),
        ('good.pth', 'good.pth', 'is being read'),
        ('good.pth', '.', 'is a directory'),
        ('good.pth', 'cut.pth/out.pth', 'Cannot write'),
    ]
    for source, output, cause in cases:
        assert main(['export', str(tmp_path / source), str(tmp_path / output)]) == 1
        assert cause in capsys.readouterr().err
    assert (tmp_path / 'good.pth').read_bytes() == original
    assert not (tmp_path / 'out.pth').exists()
