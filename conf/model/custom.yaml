# A StateSpaceModel of your own: model=custom model._target_=mine.Mine, and +model.KEY=VALUE for its arguments.
_target_: ???
