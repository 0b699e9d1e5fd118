defaults: [paper, _self_]
max_epochs: 15
updates: 10
batch_size: 64
schedule: cosine
gradient_clip: 1.0
