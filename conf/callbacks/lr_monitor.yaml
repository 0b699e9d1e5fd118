# @package trainer.callbacks.lr_monitor
_target_: lightning.pytorch.callbacks.LearningRateMonitor
