_target_: pointmass.problems.systems.pendulum
process_variance: 0.01
measurement_variance: 0.01
steps: 30
nodes: 31
