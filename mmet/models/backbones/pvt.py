"""Pyramid Vision Transformer, version 1 (Wang et al., 2021)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.logging import print_log
from mmpretrain.models.utils import resize_pos_embed
from mmpretrain.registry import MODELS
from torch import Tensor, nn

from mmet.errors import SetupError

from .layers import ConvEmbed, Mlp, add_branch, attend, init_linear_layers, split_dim
from .staged import StagedBackbone, run_blocks

_PATCH_SIZES = (4, 2, 2, 2)
_MLP_RATIOS = (8, 8, 4, 4)
_REDUCTIONS = (8, 4, 2, 1)
_WIDTHS_AND_HEADS = dict(embed_dims=(64, 128, 320, 512), num_heads=(1, 2, 5, 8))


def _pad_to_multiple(x: Tensor, step: int) -> Tensor:
    """Pad a map below and on the right, so that a convolution of stride ``step`` loses none of it."""
    below, right = -x.shape[2] % step, -x.shape[3] % step
    return F.pad(x, (0, right, 0, below)) if below or right else x


def _to_map(tokens: Tensor, grid: tuple[int, int]) -> Tensor:
    """View the last H·W tokens as ``(batch, channels, H, W)``."""
    return split_dim(tokens[:, -grid[0] * grid[1] :], 1, grid).permute(0, 3, 1, 2)


class SpatialReductionAttention(nn.Module):
    """Attention to a map that a strided convolution has shrunk by ``reduction``."""

    def __init__(self, width: int, num_heads: int, reduction: int) -> None:
        super().__init__()
        if width % num_heads:
            raise SetupError(f'PyramidVisionTransformerV1 cannot share {width} channels among {num_heads} heads.')
        self.num_heads = num_heads
        self.reduction = reduction
        self.q = nn.Linear(width, width)
        self.kv = nn.Linear(width, 2 * width)
        self.proj = nn.Linear(width, width)
        if reduction > 1:
            self.sr = nn.Conv2d(width, width, reduction, reduction)
            self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor, grid: tuple[int, int]) -> Tensor:
        context = x
        if self.reduction > 1:
            reduced = self.sr(_pad_to_multiple(_to_map(x, grid), self.reduction))
            context = self.norm(reduced.flatten(2).transpose(1, 2))
        key, value = self.kv(context).chunk(2, dim=2)
        return self.proj(attend(self.q(x), key, value, self.num_heads))


class PVTBlock(nn.Module):
    """A pre-norm block on ``(batch, tokens, width)``."""

    def __init__(self, width: int, num_heads: int, mlp_ratio: int, reduction: int, drop_path_rate: float) -> None:
        super().__init__()
        self.norm1 = nn.LayerNorm(width, eps=1e-6)
        self.attn = SpatialReductionAttention(width, num_heads, reduction)
        self.norm2 = nn.LayerNorm(width, eps=1e-6)
        self.mlp = Mlp(width, mlp_ratio)
        self.drop_path_rate = drop_path_rate

    def forward(self, x: Tensor, grid: tuple[int, int]) -> Tensor:
        drop_rate = self.drop_path_rate if self.training else 0.0
        x = add_branch(x, self.attn(self.norm1(x), grid), drop_rate)
        return add_branch(x, self.mlp(self.norm2(x)), drop_rate)


class PVTStage(nn.Module):
    """A patch embedding, a position embedding for a map of ``side``² tokens, and the blocks."""

    def __init__(
        self, embed: ConvEmbed, side: int, blocks: Sequence[PVTBlock], with_cls_token: bool, with_cp: bool
    ) -> None:
        super().__init__()
        width = embed.proj.out_channels
        self.side = side
        self.with_cp = with_cp
        self.num_extra_tokens = int(with_cls_token)
        self.embed = embed
        self.pos_embed = self._new_tokens(side * side + self.num_extra_tokens, width)
        self.cls_token = self._new_tokens(1, width) if with_cls_token else None
        self.blocks = nn.ModuleList(blocks)

    @staticmethod
    def _new_tokens(count: int, width: int) -> nn.Parameter:
        return nn.Parameter(nn.init.trunc_normal_(torch.empty(1, count, width), std=0.02))

    def forward(self, x: Tensor) -> tuple[Tensor, tuple[int, int]]:
        """Return the tokens for a ``(batch, channels, H, W)`` map, and the shape of their grid."""
        x = self.embed(_pad_to_multiple(x, self.embed.proj.stride[0]))
        grid = (x.shape[1], x.shape[2])
        x = x.flatten(1, 2)
        if self.cls_token is not None:
            x = torch.cat([self.cls_token.expand(x.shape[0], -1, -1), x], 1)
        x = x + self._resize(self.pos_embed, self.side, grid)
        return run_blocks(self.blocks, x, grid, with_cp=self.with_cp), grid

    def _resize(self, pos_embed: Tensor, side: int, grid: tuple[int, int]) -> Tensor:
        return resize_pos_embed(pos_embed, (side, side), grid, 'bilinear', self.num_extra_tokens).to(pos_embed.dtype)

    def _load_from_state_dict(self, state_dict: dict[str, Tensor], prefix: str, *args: Any, **kwargs: Any) -> None:
        """Resize the position embedding of a checkpoint with another ``img_size``."""
        key = f'{prefix}pos_embed'
        if key in state_dict and state_dict[key].shape[1] != self.pos_embed.shape[1]:
            side = math.isqrt(state_dict[key].shape[1] - self.num_extra_tokens)
            print_log(f'Resizing {key} from {side}×{side} to {self.side}×{self.side}.', 'current')
            state_dict[key] = self._resize(state_dict[key], side, (self.side, self.side))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


@MODELS.register_module()
class PyramidVisionTransformerV1(StagedBackbone):
    """PVT v1. Its position embeddings are resized bilinearly to each input.

    Args:
        arch: ``'tiny'``, ``'small'``, ``'medium'``, ``'large'``, or a dict of ``embed_dims``, ``depths``
            and ``num_heads``, each with one value a stage.
        img_size: The side of the input that the position embeddings are stored for.
        in_channels: The channels of the input.
        drop_path_rate: The stochastic depth of the last block.
        out_indices: The stages whose ``(batch, channels, H, W)`` maps are returned.
        out_type: What the last stage returns: its ``'featmap'``, or its ``'cls_token'`` for a classifier.
        frozen_stages: The last stage that is frozen, counted from 0; -1 for none.
        with_cp: Recompute each block in the backward pass, to save memory.
        init_cfg: mmengine's initialisation config.
    """

    arch_zoo = {
        'tiny': dict(_WIDTHS_AND_HEADS, depths=(2, 2, 2, 2)),
        'small': dict(_WIDTHS_AND_HEADS, depths=(3, 4, 6, 3)),
        'medium': dict(_WIDTHS_AND_HEADS, depths=(3, 4, 18, 3)),
        'large': dict(_WIDTHS_AND_HEADS, depths=(3, 8, 27, 3)),
    }

    def __init__(
        self,
        arch: str | Mapping = 'tiny',
        img_size: int = 224,
        in_channels: int = 3,
        drop_path_rate: float = 0.0,
        out_indices: int | Sequence[int] = (3,),
        out_type: str = 'featmap',
        frozen_stages: int = -1,
        with_cp: bool = False,
        init_cfg: Any = None,
    ) -> None:
        super().__init__(arch, out_indices, frozen_stages, init_cfg)
        if out_type not in ('featmap', 'cls_token'):
            raise SetupError(f"`out_type` must be 'featmap' or 'cls_token', not {out_type!r}.")
        self.out_type = out_type
        widths, heads = self.arch_settings['embed_dims'], self.arch_settings['num_heads']
        self.stages = nn.ModuleList()
        side = img_size
        for i, rates in enumerate(self.drop_path_rates(drop_path_rate)):
            patch = _PATCH_SIZES[i]
            side = math.ceil(side / patch)
            embed = ConvEmbed(widths[i - 1] if i else in_channels, widths[i], patch, patch)
            blocks = [PVTBlock(widths[i], heads[i], _MLP_RATIOS[i], _REDUCTIONS[i], rate) for rate in rates]
            self.stages.append(PVTStage(embed, side, blocks, with_cls_token=i == 3, with_cp=with_cp))
        self.norm3 = nn.LayerNorm(widths[3], eps=1e-6)
        init_linear_layers(self)
        self._freeze_stages()

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        outs = []
        for i, stage in enumerate(self.stages):
            tokens, grid = stage(x)
            if i == 3:
                tokens = self.norm3(tokens)
            x = _to_map(tokens, grid)
            if i in self.out_indices:
                outs.append(tokens[:, 0] if i == 3 and self.out_type == 'cls_token' else x.contiguous())
        return tuple(outs)
