"""Monte-Carlo sweeps: trials in batches on a cluster, their journal, and their statistics."""
