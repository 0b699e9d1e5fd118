_target_: pointmass.problems.systems.volatility
persistence: 0.98
process_variance: 0.0225
steps: 50
nodes: 30
