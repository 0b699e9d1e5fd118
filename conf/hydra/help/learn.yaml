app_name: pointmass learn
header: ""
footer: ""
template: |
  usage: pointmass learn [-m] [--config-dir FOLDER] data.file=FILE 'data.measurements=[NAME]' [overrides]

  Learns a state-space model from measurements by training through the filter, and tracks it in MLflow.

    pointmass learn data.file=series.csv data.by=unit 'data.measurements=[y]' 'data.inputs=[u]' model=neural
    pointmass learn … tracking.register=mine tracking.alias=best    then: pointmass filter models:/mine@best new.csv
    pointmass learn -m … model=linear,neural seed=0,1,2             a sweep
    pointmass learn -m … search=network                             a search

  model: linear, neural, augmented (your formulas plus a network), custom (your class, by model._target_)

  Options in ./conf are found too. --cfg job prints a config without running it; --hydra-help lists Hydra's flags.

  Values (key.subkey=value):

  $CONFIG
