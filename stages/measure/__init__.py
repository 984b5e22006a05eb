"""Image quality, errors against the truth, and bounds."""
