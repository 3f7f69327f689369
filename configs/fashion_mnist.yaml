# Long-tailed Fashion-MNIST. torchvision downloads it to root, unless root holds the four *-ubyte.gz files.
model:
  backbone: timm/resnet18.a1_in1k
  image_size: 128
data:
  class_path: rqda_torch.lightning.FashionMNISTData
  init_args:
    root: data
    largest: 1000
    smallest: 10
trainer:
  default_root_dir: runs/fashion_mnist
