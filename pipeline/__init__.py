"""How it runs: plans, the store, clusters, file readers, reports and the command line."""
