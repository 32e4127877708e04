"""Results as files: CSV, and the competitions' text files."""
