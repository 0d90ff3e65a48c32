Import:
  - configs/et++/metafile.yml
  - configs/et/metafile.yml
  - configs/baseline/metafile.yml
  - configs/in22k/metafile.yml
  - configs/finetune/metafile.yml
  - configs/mae/metafile.yml
  - configs/ablation/metafile.yml
