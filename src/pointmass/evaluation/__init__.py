"""Metrics, tables, plots and reports."""
