model = dict(
    type='AdaptiveMAE',
    backbone=dict(type='AdaptiveMAEViT', arch='base', img_size=224, patch_size=16, mask_ratio=0.75),
    neck=dict(
        type='AdaptiveMAEDecoder',
        num_patches=196,
        embed_dim=768,
        decoder_embed_dim=512,
        decoder_depth=8,
        decoder_num_heads=16,
        predict_feature_dim=108,  # 3 colours × 9 directions × 4 cells
    ),
    head=dict(type='MAEHOGHead', patch_size=16, loss=dict(type='PixelReconstructionLoss', criterion='L2')),
    init_cfg=dict(type='Xavier', layer='Linear', distribution='uniform'),
)
