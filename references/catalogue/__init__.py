"""Seeded random models of every kind that the manual offers, each with data and a plain filter on a fixed grid.

The cost benchmark races that filter, and the invariants take it as their independent answer.
"""
