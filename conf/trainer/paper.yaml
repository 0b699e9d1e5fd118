max_epochs: 30
batch_size: 128
schedule: constant
gradient_clip: null
threads: 1
accelerator: cpu
