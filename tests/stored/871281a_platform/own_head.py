from pointmass.training.heads import Regressor


class Doubled(Regressor):
    def loss(self, outputs, *targets):
        return 2 * super().loss(outputs, *targets)
