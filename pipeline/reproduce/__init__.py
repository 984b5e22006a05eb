"""Repeating the papers' experiments, and judging their claims."""
