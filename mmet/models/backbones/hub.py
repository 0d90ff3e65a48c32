"""Backbones for the models of the hub. Each is built from plain settings, and fetches nothing."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mmengine.model import BaseModule
from mmpretrain.registry import MODELS
from torch import Tensor, nn

from mmet.errors import CheckpointError, SetupError

# Settings with which a library would open a file, or fetch weights, code or kernels.
_FETCHING = re.compile(r'pretrained|checkpoint_path|cache_dir|auto_map|_implementation|quantization|kernel_config')


@MODELS.register_module()
class HubBackbone(BaseModule):
    """Any timm model up to its last layer. It gives one vector an image, so it needs no neck.

    ``--pretrained`` replaces its settings with those of the weights.

    Args:
        model_name: One of ``timm.list_models()``.
        norm_eps: The epsilon of every layer norm, where it is not timm's.
        init_cfg: mmengine's initialisation config.
        **kwargs: For ``timm.create_model``.
    """

    def __init__(self, model_name: str, norm_eps: float | None = None, init_cfg: Any = None, **kwargs: Any) -> None:
        import timm  # It takes seconds to import, which no other model should pay.

        super().__init__(init_cfg)
        if ':' in model_name or not timm.is_model(model_name):
            raise SetupError(f'timm {timm.__version__} has no model {model_name!r}. Check the name, or upgrade timm.')
        self.timm_model = timm.create_model(model_name, num_classes=0, **_harmless(kwargs))
        for module in self.modules():
            if norm_eps is not None and isinstance(module, nn.LayerNorm):
                module.eps = norm_eps

    def forward(self, x: Tensor) -> tuple[Tensor]:
        return (self.timm_model(self.whole_patches(x)),)

    def whole_patches(self, x: Tensor) -> Tensor:
        """Leave out the pixels that fill no patch, as a ViT of one size does. One of any size would refuse them."""
        embed = getattr(self.timm_model, 'patch_embed', None)
        if not getattr(self.timm_model, 'dynamic_img_size', False) or getattr(embed, 'dynamic_img_pad', True):
            return x
        rows, columns = (int(side) % patch for side, patch in zip(x.shape[-2:], embed.patch_size))  # type: ignore[union-attr]
        return x[..., : -rows or None, : -columns or None] if rows or columns else x


@MODELS.register_module()
class TransformersBackbone(BaseModule):
    """A vision model of Transformers that timm does not have. It gives one vector an image.

    Args:
        config: The content of the model's ``config.json``.
        init_cfg: mmengine's initialisation config.
    """

    def __init__(self, config: Mapping[str, Any], init_cfg: Any = None) -> None:
        super().__init__(init_cfg)
        settings = _harmless(config)
        kind = settings.pop('model_type', None)
        try:
            import transformers
        except ImportError:
            raise SetupError(f'A model of the type {kind!r} needs Transformers: pip install transformers.') from None
        if kind not in transformers.CONFIG_MAPPING or settings.get('backbone') or 'timm' in kind:
            raise SetupError(
                f'Transformers {transformers.__version__} cannot build a model of the type {kind!r} on its own, and '
                'no code from a repository is run. Upgrade Transformers, or choose other weights.'
            )
        own = transformers.AutoConfig.for_model(kind, **settings)
        kinds = transformers.MODEL_MAPPING.get(type(own), None)
        network = kinds[0] if isinstance(kinds, tuple) else kinds
        if getattr(network, 'main_input_name', None) != 'pixel_values':
            raise SetupError(f'A model of the type {kind!r} is not a backbone for images. Choose other weights.')
        if hasattr(own, 'mask_ratio'):  # An MAE would hide most of each image.
            own.mask_ratio = 0.0
        # ViT's pooler is a layer that most weights lack, or never trained.
        self._options = dict(add_pooling_layer=False) if hasattr(own, 'pooler_act') else {}
        self.network = network(own, **self._options)
        for name, parameter in self.network.named_parameters():
            parameter.requires_grad_(not name.endswith('mask_token'))  # DDP waits for each gradient.
        takes = inspect.signature(self.network.forward).parameters
        self._arguments = dict(interpolate_pos_encoding=True) if 'interpolate_pos_encoding' in takes else {}
        if isinstance(getattr(own, 'patch_size', None), int) and not hasattr(own, 'depths'):
            self.total_stride = own.patch_size

    def forward(self, x: Tensor) -> tuple[Tensor]:
        output = self.network(pixel_values=x, return_dict=True, **self._arguments)
        if (features := output.get('pooler_output')) is None:
            features = output.last_hidden_state
            has_class_token = hasattr(getattr(self.network, 'embeddings', None), 'cls_token')
            if features.ndim == 3:
                features = features[:, 0] if has_class_token else features.mean(1)
        return (features.flatten(2).mean(2) if features.ndim > 2 else features,)

    def read_folder(self, folder: Path) -> dict[str, Tensor]:
        """This backbone's tensors, out of a hub folder. Only Transformers knows what it has renamed since."""
        import transformers

        options = dict(self._options, **(dict(use_kernels=False) if transformers.__version__ >= '4.53' else {}))
        try:
            loaded, report = type(self.network).from_pretrained(
                folder, config=self.network.config, output_loading_info=True, local_files_only=True, **options
            )
        except (OSError, RuntimeError, ValueError) as error:
            raise CheckpointError(f'Transformers cannot load {folder}: {error}') from error
        state = loaded.state_dict()
        return {f'network.{key}': state[key] for key in state if key not in report['missing_keys']}


def _harmless(settings: Any) -> Any:
    if not isinstance(settings, Mapping):
        return settings
    kept = (key for key in settings if key == 'pretrained_window_sizes' or not _FETCHING.search(str(key)))
    return {key: _harmless(settings[key]) for key in kept}
