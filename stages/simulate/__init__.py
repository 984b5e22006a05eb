"""Radars, scenes and their echoes, from exact geometry."""
