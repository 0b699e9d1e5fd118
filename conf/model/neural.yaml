_target_: pointmass.nn.ready_made.Neural
dimension: 1
networks: [f]
widths: [32]
activation: tanh
penalty: 0.0
limits: null
least_noise: 0.05
