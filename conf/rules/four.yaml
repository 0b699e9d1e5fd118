defaults: [paper, _self_]
simpson:
  _target_: pointmass.rules.simpson.Simpson
subcell_log:
  _target_: pointmass.rules.subcell_log.SubcellLog
  splits: 4
