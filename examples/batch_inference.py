"""Run what torchvision_head.py saved, on whatever device there is. Usage: batch_inference.py IMAGE_FOLDER"""

import sys

import torch
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.models import ResNet18_Weights, resnet18

from rqda_torch import ImprovedRQDAHead

device = torch.accelerator.current_accelerator(check_available=True) or torch.device("cpu")
saved = torch.load("classifier.pt", weights_only=True)
model = resnet18()
model.fc = ImprovedRQDAHead(512, len(saved["classes"]))
model.load_state_dict(saved["state_dict"])
model.to(device).eval()

images = ImageFolder(sys.argv[1], transform=ResNet18_Weights.DEFAULT.transforms())
with torch.inference_mode():
    logits = torch.cat([model(batch.to(device)) for batch, _ in DataLoader(images, batch_size=256)])
for (path, _), probabilities in zip(images.samples, logits.softmax(1).cpu(), strict=True):
    print(f"{path}\t{saved['classes'][probabilities.argmax()]}\t{probabilities.max():.3f}")
