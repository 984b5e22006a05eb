"""Readers that turn files into the echo dataset."""
