# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: MAE
    Metadata:
      Training Data: ImageNet-1k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/training-modes.md

Models:
  - Name: mae_vit_b_finetune
    In Collection: MAE
    Config: configs/mae/vit_b_finetune.py
    Metadata: {Parameters: 86567656, FLOPs: 17563828224, Epochs: 100, Batch Size: 1024}
  - Name: mae_vit_b_hog
    In Collection: MAE
    Config: configs/mae/vit_b_hog.py
    Metadata: {Parameters: 111569260, FLOPs: 9714507776, Epochs: 400, Batch Size: 4096}
  - Name: mae_vit_b_pixel
    In Collection: MAE
    Config: configs/mae/vit_b_pixel.py
    Metadata: {Parameters: 111907840, FLOPs: 9780740096, Epochs: 400, Batch Size: 4096}
