_target_: pointmass.evaluation.studies.estimators.Controlled
tolerance: 0.01
