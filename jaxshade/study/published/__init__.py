"""The figures printed in the five papers, and the settings that made them."""
