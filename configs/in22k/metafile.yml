# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: ImageNet-22K pre-training
    Metadata:
      Training Data: ImageNet-22k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/training-modes.md

Models:
  - Name: in22k_convnext_b_baseline
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_b_baseline.py
    Metadata: {Parameters: 107212639, FLOPs: 15373332480, Epochs: 150, Batch Size: 4096}
  - Name: in22k_convnext_b_et
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_b_et.py
    Metadata: {Parameters: 107212639, FLOPs: 15373332480, Epochs: 150, Batch Size: 4096}
  - Name: in22k_convnext_b_et++_100e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_b_et++_100e.py
    Metadata: {Parameters: 107212639, FLOPs: 15373332480, Epochs: 100, Batch Size: 4096}
  - Name: in22k_convnext_b_et++_50e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_b_et++_50e.py
    Metadata: {Parameters: 107212639, FLOPs: 15373332480, Epochs: 50, Batch Size: 4096}
  - Name: in22k_convnext_b_et++_75e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_b_et++_75e.py
    Metadata: {Parameters: 107212639, FLOPs: 15373332480, Epochs: 75, Batch Size: 4096}
  - Name: in22k_convnext_l_baseline
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_l_baseline.py
    Metadata: {Parameters: 225690015, FLOPs: 34389338112, Epochs: 150, Batch Size: 4096}
  - Name: in22k_convnext_l_et
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_l_et.py
    Metadata: {Parameters: 225690015, FLOPs: 34389338112, Epochs: 150, Batch Size: 4096}
  - Name: in22k_convnext_l_et++_100e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_l_et++_100e.py
    Metadata: {Parameters: 225690015, FLOPs: 34389338112, Epochs: 100, Batch Size: 4096}
  - Name: in22k_convnext_l_et++_50e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_l_et++_50e.py
    Metadata: {Parameters: 225690015, FLOPs: 34389338112, Epochs: 50, Batch Size: 4096}
  - Name: in22k_convnext_l_et++_75e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/convnext_l_et++_75e.py
    Metadata: {Parameters: 225690015, FLOPs: 34389338112, Epochs: 75, Batch Size: 4096}
  - Name: in22k_cswin_b_baseline
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_baseline.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 150, Batch Size: 4096}
  - Name: in22k_cswin_b_et
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_et.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 150, Batch Size: 4096}
  - Name: in22k_cswin_b_et++_100e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_et++_100e.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 100, Batch Size: 4096}
  - Name: in22k_cswin_b_et++_50e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_et++_50e.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 50, Batch Size: 4096}
  - Name: in22k_cswin_b_et++_75e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_et++_75e.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 75, Batch Size: 4096}
  - Name: in22k_cswin_b_et++_75e_large_batch
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_b_et++_75e_large_batch.py
    Metadata: {Parameters: 91352607, FLOPs: 14969300736, Epochs: 75, Batch Size: 4096}
  - Name: in22k_cswin_l_baseline
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_l_baseline.py
    Metadata: {Parameters: 194209215, FLOPs: 33151072896, Epochs: 150, Batch Size: 4096}
  - Name: in22k_cswin_l_et
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_l_et.py
    Metadata: {Parameters: 194209215, FLOPs: 33151072896, Epochs: 150, Batch Size: 4096}
  - Name: in22k_cswin_l_et++_100e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_l_et++_100e.py
    Metadata: {Parameters: 194209215, FLOPs: 33151072896, Epochs: 100, Batch Size: 4096}
  - Name: in22k_cswin_l_et++_50e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_l_et++_50e.py
    Metadata: {Parameters: 194209215, FLOPs: 33151072896, Epochs: 50, Batch Size: 4096}
  - Name: in22k_cswin_l_et++_75e
    In Collection: ImageNet-22K pre-training
    Config: configs/in22k/cswin_l_et++_75e.py
    Metadata: {Parameters: 194209215, FLOPs: 33151072896, Epochs: 75, Batch Size: 4096}
