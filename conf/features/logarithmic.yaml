_target_: pointmass.learned.features.logarithmic.Logarithmic
