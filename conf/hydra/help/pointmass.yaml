app_name: pointmass train
header: ""
footer: ""
template: |
  usage: pointmass train [-m] [--config-dir FOLDER] [overrides]

  Trains one learned rule, tracks it in MLflow, and writes model.npz and metrics.json to a folder in outputs/.

    pointmass train experiment=smoke                        every stage, in seconds
    pointmass train experiment=paper seed=1                 the paper's recipe
    pointmass train head=classifier net.widths=[64,64]      any option or value below
    pointmass train callbacks=early_stopping logger=csv     Lightning's callbacks and loggers
    pointmass train -m head=regressor,classifier seed=0,1   a sweep; add hydra/launcher=joblib for parallel jobs
    pointmass train -m search=structure                     an Optuna search

  Options in ./conf are found too. --cfg job prints a config without running it; --hydra-help lists Hydra's flags.

  Groups (group=option):

  $APP_CONFIG_GROUPS
  Values (key.subkey=value):

  $CONFIG
