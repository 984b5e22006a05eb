"""Image formation."""
