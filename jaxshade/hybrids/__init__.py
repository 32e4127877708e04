"""Algorithms that are made of other searches: chains, restarts, SHADE-ILS, ARRDE, `auto` and noise."""
