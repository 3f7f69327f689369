# A pretrained ResNet-18 on scikit-learn's digits, made long-tailed.
model:
  backbone: timm/resnet18.a1_in1k
  image_size: 96
data:
  class_path: rqda_torch.lightning.DigitsData
  init_args:
    largest: 115
    smallest: 8
trainer:
  default_root_dir: runs/demo
