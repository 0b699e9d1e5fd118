# These are evaluated sample by sample, so their data takes minutes rather than seconds.
defaults: [paper, _self_]
cell:
  _target_: pointmass.rules.cell.CellIntegrated
  splits: null
subcell_linear:
  _target_: pointmass.rules.subcell_linear.SubcellLinear
  splits: null
subcell_log:
  _target_: pointmass.rules.subcell_log.SubcellLog
  splits: null
