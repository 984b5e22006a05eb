"""Clutter cancellation: channel balancing, DPCA and STAP."""
