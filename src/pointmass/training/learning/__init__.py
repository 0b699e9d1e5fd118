"""The parts of `pointmass learn`: a state-space model from measured data, trained through the filter."""
