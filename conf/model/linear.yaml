_target_: pointmass.nn.ready_made.Linear
dimension: 1
limits: null
least_noise: 0.05
