"""Monte Carlo families of prediction problems with exact or converged answers."""
