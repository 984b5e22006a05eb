"""Estimators of motion."""
