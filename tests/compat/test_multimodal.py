"""With the real Transformers and pycocotools, in processes of their own: the import is the point."""

import os
import subprocess
import sys

import pytest

_AFTER_A_FAILED_IMPORT = """
import pytest
with pytest.raises(TypeError):  # When this passes, compat/multimodal.py can go.
    import mmpretrain.models
import mmet, mmpretrain.datasets
from mmpretrain.registry import MODELS
assert MODELS.build(dict(type='ResNet', depth=18)).__class__ is mmpretrain.models.backbones.resnet.ResNet
assert mmpretrain.utils.dependency.WITH_MULTIMODAL and mmpretrain.datasets.COCOCaption
with pytest.raises(ImportError, match='installed Transformers .TypeError'):
    MODELS.build(dict(type='BlipCaption'))
from mmet.cli import main
assert main(['plan', 'custom/resnet_112px.py', '--dataset-size', '1000']) == 0
"""
# As users mend it: give Transformers back the names that it has dropped.
_WHERE_THEY_IMPORT = """
import transformers.modeling_utils as old
for name in 'apply_chunking_to_forward find_pruneable_heads_and_indices prune_linear_layer'.split():
    vars(old).setdefault(name, None)
import transformers
for name in ('GenerationConfig', 'GenerationMixin', 'PretrainedConfig'):
    setattr(old, name, getattr(transformers, name))
import mmet, mmpretrain.models
from mmpretrain.registry import MODELS
assert MODELS.get('BlipCaption') is mmpretrain.models.multimodal.BlipCaption and isinstance(MODELS.get('OFA'), type)
"""


@pytest.mark.parametrize('code', [_AFTER_A_FAILED_IMPORT, _WHERE_THEY_IMPORT], ids=['broken', 'mended'])
def test_mmet_imports_beside_transformers(transformers_folder, code):
    pytest.importorskip('pycocotools')
    path = os.pathsep.join(filter(None, [os.environ.get('PYTHONPATH'), str(transformers_folder)]))
    done = subprocess.run(
        [sys.executable, '-c', code], env={**os.environ, 'PYTHONPATH': path}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
