_target_: pointmass.problems.systems.two_wells
process_variance: 0.12
measurement_variance: 0.5
steps: 30
nodes: 30
