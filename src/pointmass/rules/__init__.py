"""Integration rules, one a file. Each is found by its `name`."""

from pointmass.rules.base import RULES, NodeRule, Rule

__all__ = ["RULES", "NodeRule", "Rule"]
