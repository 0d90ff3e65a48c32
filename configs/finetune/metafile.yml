# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: Fine-tuning
    Metadata:
      Training Data: ImageNet-1k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/training-modes.md

Models:
  - Name: finetune_convnext_b_224
    In Collection: Fine-tuning
    Config: configs/finetune/convnext_b_224.py
    Metadata: {Parameters: 88591464, FLOPs: 15354729472, Epochs: 30, Batch Size: 512}
  - Name: finetune_convnext_b_384
    In Collection: Fine-tuning
    Config: configs/finetune/convnext_b_384.py
    Metadata: {Parameters: 88591464, FLOPs: 45122117632, Epochs: 30, Batch Size: 512}
  - Name: finetune_convnext_l_224
    In Collection: Fine-tuning
    Config: configs/finetune/convnext_l_224.py
    Metadata: {Parameters: 197767336, FLOPs: 34361433600, Epochs: 30, Batch Size: 512}
  - Name: finetune_convnext_l_384
    In Collection: Fine-tuning
    Config: configs/finetune/convnext_l_384.py
    Metadata: {Parameters: 197767336, FLOPs: 100977561600, Epochs: 30, Batch Size: 512}
  - Name: finetune_cswin_b_224
    In Collection: Fine-tuning
    Config: configs/finetune/cswin_b_224.py
    Metadata: {Parameters: 77382184, FLOPs: 14955348480, Epochs: 30, Batch Size: 512}
  - Name: finetune_cswin_b_384
    In Collection: Fine-tuning
    Config: configs/finetune/cswin_b_384.py
    Metadata: {Parameters: 77382184, FLOPs: 46963660800, Epochs: 30, Batch Size: 512}
  - Name: finetune_cswin_l_224
    In Collection: Fine-tuning
    Config: configs/finetune/cswin_l_224.py
    Metadata: {Parameters: 173262664, FLOPs: 33130144512, Epochs: 30, Batch Size: 512}
  - Name: finetune_cswin_l_384
    In Collection: Fine-tuning
    Config: configs/finetune/cswin_l_384.py
    Metadata: {Parameters: 173262664, FLOPs: 101881930752, Epochs: 30, Batch Size: 512}
  - Name: finetune_cswin_t_fixres
    In Collection: Fine-tuning
    Config: configs/finetune/cswin_t_fixres.py
    Metadata: {Parameters: 22320552, FLOPs: 5739728896, Epochs: 10, Batch Size: 1024}
