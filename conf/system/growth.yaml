_target_: pointmass.problems.systems.growth
process_variance: 10.0
measurement_variance: 1.0
steps: 30
nodes: 30
