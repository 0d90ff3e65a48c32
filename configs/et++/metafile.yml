# Any accuracy here is the paper's: mmet has not been trained on ImageNet, and ships no weights.
Collections:
  - Name: EfficientTrain++
    Metadata:
      Training Data: ImageNet-1k
    Paper:
      URL: https://arxiv.org/abs/2405.08768
      Title: "EfficientTrain++: Generalized Curriculum Learning for Efficient Visual Backbone Training"
    README: docs/model-zoo.md

Models:
  - Name: et++_caformer_m36
    In Collection: EfficientTrain++
    Config: configs/et++/caformer_m36.py
    Metadata: {Parameters: 56204878, FLOPs: 13240630656, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 85.0}}
  - Name: et++_caformer_s18
    In Collection: EfficientTrain++
    Config: configs/et++/caformer_s18.py
    Metadata: {Parameters: 26341656, FLOPs: 4106941440, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.4}}
  - Name: et++_caformer_s36
    In Collection: EfficientTrain++
    Config: configs/et++/caformer_s36.py
    Metadata: {Parameters: 39297102, FLOPs: 7971597312, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.3}}
  - Name: et++_convnext_b
    In Collection: EfficientTrain++
    Config: configs/et++/convnext_b.py
    Metadata: {Parameters: 88591464, FLOPs: 15354729472, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.8}}
  - Name: et++_convnext_s
    In Collection: EfficientTrain++
    Config: configs/et++/convnext_s.py
    Metadata: {Parameters: 50223688, FLOPs: 8683712256, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.2}}
  - Name: et++_convnext_t
    In Collection: EfficientTrain++
    Config: configs/et++/convnext_t.py
    Metadata: {Parameters: 28589128, FLOPs: 4455531264, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.2}}
  - Name: et++_cswin_b
    In Collection: EfficientTrain++
    Config: configs/et++/cswin_b.py
    Metadata: {Parameters: 77382184, FLOPs: 14955348480, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 84.3}}
  - Name: et++_cswin_s
    In Collection: EfficientTrain++
    Config: configs/et++/cswin_s.py
    Metadata: {Parameters: 34643304, FLOPs: 6800714752, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.6}}
  - Name: et++_cswin_s_replay
    In Collection: EfficientTrain++
    Config: configs/et++/cswin_s_replay.py
    Metadata: {Parameters: 34643304, FLOPs: 6800714752, Epochs: 200, Batch Size: 4096}
  - Name: et++_cswin_t
    In Collection: EfficientTrain++
    Config: configs/et++/cswin_t.py
    Metadata: {Parameters: 22320552, FLOPs: 4324203008, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.9}}
  - Name: et++_cswin_t_replay
    In Collection: EfficientTrain++
    Config: configs/et++/cswin_t_replay.py
    Metadata: {Parameters: 22320552, FLOPs: 4324203008, Epochs: 200, Batch Size: 4096}
  - Name: et++_deit_s
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.0}}
  - Name: et++_deit_s_100e
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s_100e.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 100, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.8}}
  - Name: et++_deit_s_150e
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s_150e.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 150, Batch Size: 4096}
  - Name: et++_deit_s_300e
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s_300e.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 300, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.3}}
  - Name: et++_deit_s_authors
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s_authors.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 200, Batch Size: 4096}
  - Name: et++_deit_s_replay
    In Collection: EfficientTrain++
    Config: configs/et++/deit_s_replay.py
    Metadata: {Parameters: 22050664, FLOPs: 4598882304, Epochs: 200, Batch Size: 4096}
  - Name: et++_deit_t
    In Collection: EfficientTrain++
    Config: configs/et++/deit_t.py
    Metadata: {Parameters: 5717416, FLOPs: 1253683200, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 73.7}}
  - Name: et++_deit_t_replay
    In Collection: EfficientTrain++
    Config: configs/et++/deit_t_replay.py
    Metadata: {Parameters: 5717416, FLOPs: 1253683200, Epochs: 200, Batch Size: 4096}
  - Name: et++_pvt_l
    In Collection: EfficientTrain++
    Config: configs/et++/pvt_l.py
    Metadata: {Parameters: 61369320, FLOPs: 9813765632, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 82.4}}
  - Name: et++_pvt_m
    In Collection: EfficientTrain++
    Config: configs/et++/pvt_m.py
    Metadata: {Parameters: 44208104, FLOPs: 6659175424, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.9}}
  - Name: et++_pvt_s
    In Collection: EfficientTrain++
    Config: configs/et++/pvt_s.py
    Metadata: {Parameters: 24485864, FLOPs: 3815701504, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 80.4}}
  - Name: et++_pvt_t
    In Collection: EfficientTrain++
    Config: configs/et++/pvt_t.py
    Metadata: {Parameters: 13229288, FLOPs: 1932911616, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 75.9}}
  - Name: et++_resnet18_plain
    In Collection: EfficientTrain++
    Config: configs/et++/resnet18_plain.py
    Metadata: {Parameters: 11689512, FLOPs: 1814073344, Epochs: 60, Batch Size: 256}
  - Name: et++_resnet50
    In Collection: EfficientTrain++
    Config: configs/et++/resnet50.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.6}}
  - Name: et++_resnet50_infobatch
    In Collection: EfficientTrain++
    Config: configs/et++/resnet50_infobatch.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 79.6}}
  - Name: et++_resnet50_plain
    In Collection: EfficientTrain++
    Config: configs/et++/resnet50_plain.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 60, Batch Size: 256}
  - Name: et++_resnet50_replay
    In Collection: EfficientTrain++
    Config: configs/et++/resnet50_replay.py
    Metadata: {Parameters: 25557032, FLOPs: 4089184256, Epochs: 200, Batch Size: 4096}
  - Name: et++_swin_b
    In Collection: EfficientTrain++
    Config: configs/et++/swin_b.py
    Metadata: {Parameters: 87768224, FLOPs: 15430946816, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.6}}
  - Name: et++_swin_b_384
    In Collection: EfficientTrain++
    Config: configs/et++/swin_b_384.py
    Metadata: {Parameters: 87903584, FLOPs: 47083134976, Epochs: 200, Batch Size: 4096}
  - Name: et++_swin_b_512
    In Collection: EfficientTrain++
    Config: configs/et++/swin_b_512.py
    Metadata: {Parameters: 88066016, FLOPs: 87343210496, Epochs: 200, Batch Size: 4096}
  - Name: et++_swin_s
    In Collection: EfficientTrain++
    Config: configs/et++/swin_s.py
    Metadata: {Parameters: 49606258, FLOPs: 8740875264, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 83.2}}
  - Name: et++_swin_t
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 200, Batch Size: 4096}
    Results:
      - {Task: Image Classification, Dataset: ImageNet-1k, Metrics: {Top 1 Accuracy (paper): 81.6}}
  - Name: et++_swin_t_100e
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t_100e.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 100, Batch Size: 4096}
  - Name: et++_swin_t_150e
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t_150e.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 150, Batch Size: 4096}
  - Name: et++_swin_t_300e
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t_300e.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 300, Batch Size: 4096}
  - Name: et++_swin_t_fast
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t_fast.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 200, Batch Size: 4096}
  - Name: et++_swin_t_replay
    In Collection: EfficientTrain++
    Config: configs/et++/swin_t_replay.py
    Metadata: {Parameters: 28288354, FLOPs: 4490566656, Epochs: 200, Batch Size: 4096}
