"""What the variables are, and the one mapping between them and the flat box that is searched."""
