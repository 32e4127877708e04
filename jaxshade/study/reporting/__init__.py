"""Tables, plots and the report that gathers them."""
