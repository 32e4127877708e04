"""Global fits of models to data, with their uncertainties."""
