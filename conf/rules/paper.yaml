# A tie goes to the earlier rule. The keys name the methods in the metrics.
midpoint:
  _target_: pointmass.rules.midpoint.Midpoint
richardson:
  _target_: pointmass.rules.richardson.Richardson
  order: 2
