"""The prediction of a single step, as a density that can be evaluated on any lattice.

Each way to make one chooses the lattices that it needs on the way, and applies operators between them.
"""
