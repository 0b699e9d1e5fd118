_target_: pointmass.learned.features.statistical.Statistical
moments: 4
