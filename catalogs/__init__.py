"""What can be run, as data: stages, recipes and sweeps, and their validated loader."""
