_target_: pointmass.evaluation.studies.estimators.Fixed
nodes: ${system.nodes}
rule: auto
