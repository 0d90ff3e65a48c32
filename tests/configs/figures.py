"""The published figures that the configs must meet."""

from typing import NamedTuple


class Model(NamedTuple):
    parameters: int
    gmacs: tuple  # at 96, 160 and 224
    drop_path: float
    clip: float = None
    ema: float = None
    speedup: float = None  # of 200 equivalent epochs over 300 passes


IMAGENET_1K = {
    'resnet50': Model(25_557_032, (0.753, 2.087, 4.089), 0, speedup=1.49),
    'convnext_t': Model(28_589_128, (0.819, 2.274, 4.456), 0.1, ema=0.9999, speedup=1.49),
    'convnext_s': Model(50_223_688, (1.596, 4.431, 8.684), 0.4, ema=0.9999, speedup=1.49),
    'convnext_b': Model(88_591_464, (2.821, 7.835, 15.355), 0.5, ema=0.9999, speedup=1.49),
    'deit_t': Model(5_717_416, (0.208, 0.598, 1.254), 0.1, clip=5, speedup=1.56),
    'deit_s': Model(22_050_664, (0.809, 2.268, 4.599), 0.1, clip=5, speedup=1.52),
    'pvt_t': Model(13_229_288, (0.349, 0.970, 1.933), 0.1, clip=5, speedup=1.51),
    'pvt_s': Model(24_485_864, (0.688, 1.916, 3.816), 0.1, clip=5, speedup=1.51),
    'pvt_m': Model(44_208_104, (1.199, 3.348, 6.659), 0.3, clip=5, speedup=1.51),
    'pvt_l': Model(61_369_320, (1.764, 4.934, 9.814), 0.3, clip=5, speedup=1.51),
    'swin_t': Model(28_288_354, (0.804, 2.256, 4.491), 0.2, clip=5, speedup=1.51),
    'swin_s': Model(49_606_258, (1.572, 4.403, 8.741), 0.3, clip=5),
    'swin_b': Model(87_768_224, (2.789, 7.797, 15.431), 0.5, clip=5),
    'cswin_t': Model(22_320_552, (0.759, 2.148, 4.324), 0.2, ema=0.9999, speedup=1.52),
    'cswin_s': Model(34_643_304, (1.192, 3.377, 6.801), 0.4, ema=0.9999),
    'cswin_b': Model(77_382_184, (2.661, 7.491, 14.955), 0.5, ema=0.9998),
    'caformer_s18': Model(26_341_656, (0.723, 2.040, 4.107), 0.15, speedup=1.52),
    'caformer_s36': Model(39_297_102, (1.399, 3.956, 7.972), 0.3),
    'caformer_m36': Model(56_204_878, (2.354, 6.622, 13.241), 0.4),
}

# Parameters with 1,000 classes, drop path, learning rate and weight decay.
IMAGENET_22K = {
    'convnext_b': (88_591_464, 0.1, 4e-3, 0.05),
    'convnext_l': (197_767_336, 0.1, 4e-3, 0.05),
    'cswin_b': (77_382_184, 0.2, 2e-3, 0.05),
    'cswin_l': (173_262_664, 0.5, 2e-3, 0.1),
}
