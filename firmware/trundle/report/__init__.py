"""Status, recordings and pose uncertainty."""
