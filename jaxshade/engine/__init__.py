"""The generation step, and what every search shares: its task, its objective and its record."""
