_target_: pointmass.training.networks.Perceptron
widths: [128, 64]
activation: tanh
output_activation: linear
