"""Estimating and removing what the navigation missed."""
