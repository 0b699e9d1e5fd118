defaults: [paper, _self_]
max_epochs: 25
batch_size: 1024
schedule: cosine
