# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: Baselines
    Metadata:
      Training Data: ImageNet-1k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/model-zoo.md

Models:
  - Name: baseline_caformer_m36
    In Collection: Baselines
    Config: configs/baseline/caformer_m36.py
    Metadata: {Parameters: 56204878, FLOPs: 13240630656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.9}}
  - Name: baseline_caformer_s18
    In Collection: Baselines
    Config: configs/baseline/caformer_s18.py
    Metadata: {Parameters: 26341656, FLOPs: 4106941440, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.5}}
  - Name: baseline_caformer_s36
    In Collection: Baselines
    Config: configs/baseline/caformer_s36.py
    Metadata: {Parameters: 39297102, FLOPs: 7971597312, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.3}}
  - Name: baseline_convnext_b
    In Collection: Baselines
    Config: configs/baseline/convnext_b.py
    Metadata: {Parameters: 88591464, FLOPs: 15354729472, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.8}}
  - Name: baseline_convnext_s
    In Collection: Baselines
    Config: configs/baseline/convnext_s.py
    Metadata: {Parameters: 50223688, FLOPs: 8683712256, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.1}}
  - Name: baseline_convnext_t
    In Collection: Baselines
    Config: configs/baseline/convnext_t.py
    Metadata: {Parameters: 28589128, FLOPs: 4455531264, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.1}}
  - Name: baseline_cswin_b
    In Collection: Baselines
    Config: configs/baseline/cswin_b.py
    Metadata: {Parameters: 77382184, FLOPs: 14955348480, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.3}}
  - Name: baseline_cswin_s
    In Collection: Baselines
    Config: configs/baseline/cswin_s.py
    Metadata: {Parameters: 34643304, FLOPs: 6800714752, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.4}}
  - Name: baseline_cswin_t
    In Collection: Baselines
    Config: configs/baseline/cswin_t.py
    Metadata: {Parameters: 22320552, FLOPs: 4324203008, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.7}}
  - Name: baseline_deit_s
    In Collection: Baselines
    Config: configs/baseline/deit_s.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.3}}
  - Name: baseline_deit_t
    In Collection: Baselines
    Config: configs/baseline/deit_t.py
    Metadata: {Parameters: 5717416, FLOPs: 1253683200, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 72.5}}
  - Name: baseline_pvt_l
    In Collection: Baselines
    Config: configs/baseline/pvt_l.py
    Metadata: {Parameters: 61369320, FLOPs: 9813765632, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.3}}
  - Name: baseline_pvt_m
    In Collection: Baselines
    Config: configs/baseline/pvt_m.py
    Metadata: {Parameters: 44208104, FLOPs: 6659175424, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.8}}
  - Name: baseline_pvt_s
    In Collection: Baselines
    Config: configs/baseline/pvt_s.py
    Metadata: {Parameters: 24485864, FLOPs: 3815701504, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.9}}
  - Name: baseline_pvt_t
    In Collection: Baselines
    Config: configs/baseline/pvt_t.py
    Metadata: {Parameters: 13229288, FLOPs: 1932911616, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 75.5}}
  - Name: baseline_resnet18_plain
    In Collection: Baselines
    Config: configs/baseline/resnet18_plain.py
    Metadata: {Parameters: 11689512, FLOPs: 1814073344, Epochs: 90, Batch Size: 256}
  - Name: baseline_resnet50
    In Collection: Baselines
    Config: configs/baseline/resnet50.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 78.8}}
  - Name: baseline_resnet50_plain
    In Collection: Baselines
    Config: configs/baseline/resnet50_plain.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 90, Batch Size: 256}
  - Name: baseline_swin_b
    In Collection: Baselines
    Config: configs/baseline/swin_b.py
    Metadata: {Parameters: 87768224, FLOPs: 15430946816, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.4}}
  - Name: baseline_swin_b_384
    In Collection: Baselines
    Config: configs/baseline/swin_b_384.py
    Metadata: {Parameters: 87903584, FLOPs: 47083134976, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.5}}
  - Name: baseline_swin_b_512
    In Collection: Baselines
    Config: configs/baseline/swin_b_512.py
    Metadata: {Parameters: 88066016, FLOPs: 87343210496, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.7}}
  - Name: baseline_swin_s
    In Collection: Baselines
    Config: configs/baseline/swin_s.py
    Metadata: {Parameters: 49606258, FLOPs: 8740875264, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.1}}
  - Name: baseline_swin_t
    In Collection: Baselines
    Config: configs/baseline/swin_t.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.3}}
