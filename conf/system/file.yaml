_target_: pointmass.evaluation.studies.runs.from_file
file: ???
steps: 30
inputs: null
interval: 1.0
nodes: 30
