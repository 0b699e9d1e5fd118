defaults: [paper, _self_]
_target_: pointmass.training.networks.Convolutional
channels: [8, 4]
kernel: 5
