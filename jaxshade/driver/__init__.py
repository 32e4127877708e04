"""`minimize`: it checks the input, batches the runs, loops, observes and builds the result."""
