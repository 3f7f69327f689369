# Two processes, each embedding its own shard. Add it to another config: --config demo --config ddp
trainer:
  strategy: ddp
  devices: 2
