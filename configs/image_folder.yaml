# Your own images, as FOLDER/CLASS/IMAGE. Set the folders here, or with --data.train_dir and the like.
model:
  backbone: timm/resnet18.a1_in1k
  weights: null
  priors: uniform
data:
  class_path: rqda_torch.lightning.ImageFolderData
  init_args:
    train_dir: null
    val_dir: null
    test_dir: null
    batch_size: 64
    num_workers: 0
trainer:
  default_root_dir: runs/image_folder
