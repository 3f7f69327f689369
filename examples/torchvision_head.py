"""Put the head on a torchvision CNN. Usage: torchvision_head.py IMAGE_FOLDER [WEIGHTS_FILE]"""

import sys

import torch
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.models import ResNet18_Weights, resnet18

from rqda_torch import ClassStatistics, ImprovedRQDAHead

weights = ResNet18_Weights.DEFAULT
model = resnet18().eval()
model.load_state_dict(torch.load(sys.argv[2]) if len(sys.argv) > 2 else weights.get_state_dict())
model.fc = torch.nn.Identity()

images = ImageFolder(sys.argv[1], transform=weights.transforms())
statistics = ClassStatistics(512, len(images.classes))
with torch.no_grad():
    for batch, labels in DataLoader(images, batch_size=64):
        statistics.update(model(batch), labels)

model.fc = ImprovedRQDAHead(512, len(images.classes)).fit_statistics(statistics)
print(model.fc.report(images.classes))
torch.save({"classes": images.classes, "state_dict": model.state_dict()}, "classifier.pt")
