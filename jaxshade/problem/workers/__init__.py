"""Calling a host objective side by side: on processes, threads or a pool of the user's."""
