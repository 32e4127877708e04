"""Running searches on the hardware: the plan, compilation, the two drivers, and threads."""
