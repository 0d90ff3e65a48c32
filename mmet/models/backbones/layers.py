"""Pieces that the transformer backbones share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

# CUDA's limit on a grid axis. Swin has 64 windows an image, and 1,024 small images can share a GPU.
MAX_FUSED_BATCH = 65535
# CUDA's fused kernels spend a 64×64 tile on each window and head. With fewer keys than this, most of it is wasted.
MIN_FUSED_KEYS = 33


def split_dim(x: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    """``x.unflatten``, which the TorchScript ONNX exporter would tie to the batch size that it traced."""
    return x.reshape(*x.shape[:dim], *sizes, *x.shape[dim + 1 :])


def split_heads(qkv: Tensor, tokens: int, num_heads: int) -> tuple[Tensor, Tensor, Tensor]:
    """Cut a joint projection into query, key and value, each ``(runs of tokens, heads, tokens, channels)``."""
    query, key, value = qkv.view(-1, tokens, 3, num_heads, qkv.shape[-1] // (3 * num_heads)).unbind(2)
    return query.transpose(1, 2), key.transpose(1, 2), value.transpose(1, 2)


def add_branch(x: Tensor, branch: Tensor, drop_rate: float) -> Tensor:
    """Return ``x + branch``, in one pass, with the branch dropped for a share ``drop_rate`` of the images."""
    if drop_rate == 0:
        return x + branch
    keep = 1 - drop_rate
    draws = torch.rand((x.shape[0],) + (1,) * (x.ndim - 1), device=x.device)
    return torch.addcmul(x, branch, ((draws + keep).floor() / keep).to(branch.dtype))


def fused_attention(query: Tensor, key: Tensor, value: Tensor, **kwargs: Any) -> Tensor:
    """Call ``scaled_dot_product_attention``, on a batch of any length. A mask must be shared by the batch."""
    if query.shape[0] <= MAX_FUSED_BATCH:
        return F.scaled_dot_product_attention(query, key, value, **kwargs)
    parts = zip(*(tensor.split(MAX_FUSED_BATCH) for tensor in (query, key, value)))
    return torch.cat([F.scaled_dot_product_attention(*part, **kwargs) for part in parts])


def biased_attention(
    query: Tensor, key: Tensor, value: Tensor, bias: Tensor | None, scale: float, dropout: float = 0.0
) -> Tensor:
    """Attend over ``(batch, heads, tokens, channels)``, with plain products where a fused kernel would be slower."""
    # No fused CPU kernel learns a bias, and torch's fallback spends passes on fully masked rows.
    if key.shape[2] < MIN_FUSED_KEYS or (query.is_cpu and bias is not None and bias.requires_grad):
        scores = (query * scale) @ key.transpose(2, 3)
        weights = (scores if bias is None else scores.add_(bias)).softmax(3)
        return (F.dropout(weights, dropout) if dropout else weights) @ value
    mask = None if bias is None else bias.to(value.dtype)[None]
    return fused_attention(
        query.to(value.dtype), key.to(value.dtype), value, attn_mask=mask, dropout_p=dropout, scale=scale
    )


def attend(query: Tensor, key: Tensor, value: Tensor, num_heads: int) -> Tensor:
    """Apply multi-head attention to ``(batch, tokens, channels)`` tensors."""
    query, key, value = (split_dim(part, 2, (num_heads, -1)).transpose(1, 2) for part in (query, key, value))
    return biased_attention(query, key, value, None, int(query.shape[3]) ** -0.5).transpose(1, 2).flatten(2)


def init_linear_layers(model: nn.Module) -> None:
    """Give every linear layer truncated-normal weights with σ = 0.02, and no bias."""
    for layer in model.modules():
        if isinstance(layer, nn.Linear):
            nn.init.trunc_normal_(layer.weight, std=0.02)
            nn.init.zeros_(layer.bias)


class Mlp(nn.Module):
    """Two linear layers around a GELU."""

    def __init__(self, width: int, ratio: int) -> None:
        super().__init__()
        self.fc1 = nn.Linear(width, width * ratio)
        self.fc2 = nn.Linear(width * ratio, width)

    def forward(self, x: Tensor) -> Tensor:
        return self.fc2(F.gelu(self.fc1(x)))


class ConvEmbed(nn.Module):
    """A convolution and a LayerNorm, from ``(batch, channels, H, W)`` to ``(batch, h, w, width)``."""

    def __init__(self, in_channels: int, width: int, kernel_size: int, stride: int, padding: int = 0) -> None:
        super().__init__()
        self.proj = nn.Conv2d(in_channels, width, kernel_size, stride, padding)
        self.norm = nn.LayerNorm(width)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.proj(x).permute(0, 2, 3, 1))
