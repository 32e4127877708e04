"""Any search, on an objective whose values are noisy."""
