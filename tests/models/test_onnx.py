import io

import pytest
import torch
from mmpretrain.registry import MODELS

from tests.models.test_stock_twins import TWINS
from tests.models.tiny import TINY

onnxruntime = pytest.importorskip('onnxruntime')

BACKBONES = [
    *(dict(TINY[kind], type=kind) for kind in ('AdaptiveSwinTransformer', 'CSWinTransformer', 'CAFormer')),
    dict(TINY['PyramidVisionTransformerV1'], type='PyramidVisionTransformerV1', out_type='cls_token'),
    *(dict(TWINS[name], type=f'Adaptive{TWINS[name]["type"]}') for name in ('swinv2', 'tinyvit', 'hivit')),
]


@pytest.mark.filterwarnings('ignore')
@pytest.mark.parametrize('config', BACKBONES, ids=lambda config: config['type'])
def test_an_export_at_one_batch_size_runs_at_another(config):
    torch.manual_seed(0)
    model, file = MODELS.build(config), io.BytesIO()
    model.eval()
    # Sides that need padding, where the backbone takes them.
    images = torch.randn(3, 3, *((96, 96) if 'HiViT' in config['type'] else (88, 104)))
    free = dict(input_names=['images'], dynamic_axes=dict(images={0: 'batch'}))
    torch.onnx.export(model, (images[:1],), file, opset_version=17, dynamo=False, **free)
    (found,) = onnxruntime.InferenceSession(file.getvalue()).run(None, dict(images=images.numpy()))
    torch.testing.assert_close(torch.from_numpy(found), model(images)[0], rtol=1e-3, atol=1e-3)
