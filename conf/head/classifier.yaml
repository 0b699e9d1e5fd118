_target_: pointmass.training.heads.Classifier
