defaults: [paper, _self_]
max_epochs: 11
batch_size: 256
schedule: cosine
