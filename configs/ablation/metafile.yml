# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: Ablations
    Metadata:
      Training Data: ImageNet-1k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/training-modes.md

Models:
  - Name: ablation_deit_s_m1
    In Collection: Ablations
    Config: configs/ablation/deit_s_m1.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.4}}
  - Name: ablation_deit_s_m3
    In Collection: Ablations
    Config: configs/ablation/deit_s_m3.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.6}}
  - Name: ablation_deit_s_m5
    In Collection: Ablations
    Config: configs/ablation/deit_s_m5.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.7}}
  - Name: ablation_deit_s_m7
    In Collection: Ablations
    Config: configs/ablation/deit_s_m7.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.5}}
  - Name: ablation_deit_s_b128_m1
    In Collection: Ablations
    Config: configs/ablation/deit_s_b128_m1.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.2}}
  - Name: ablation_deit_s_b128_m3
    In Collection: Ablations
    Config: configs/ablation/deit_s_b128_m3.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.2}}
  - Name: ablation_deit_s_b128_m5
    In Collection: Ablations
    Config: configs/ablation/deit_s_b128_m5.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.2}}
  - Name: ablation_deit_s_b128_m7
    In Collection: Ablations
    Config: configs/ablation/deit_s_b128_m7.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.9}}
  - Name: ablation_deit_s_b128_m9
    In Collection: Ablations
    Config: configs/ablation/deit_s_b128_m9.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.8}}
  - Name: ablation_swin_t_et++_crop
    In Collection: Ablations
    Config: configs/ablation/swin_t_et++_crop.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.6}}
  - Name: ablation_swin_t_et_downsample
    In Collection: Ablations
    Config: configs/ablation/swin_t_et_downsample.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.0}}
  - Name: ablation_swin_t_et_lanczos
    In Collection: Ablations
    Config: configs/ablation/swin_t_et_lanczos.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.4}}
  - Name: ablation_swin_t_et_linear
    In Collection: Ablations
    Config: configs/ablation/swin_t_et_linear.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.0}}
  - Name: ablation_swin_t_et_no_ramp
    In Collection: Ablations
    Config: configs/ablation/swin_t_et_no_ramp.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.1}}
