"""The rules that the algorithms are made of, each written once."""
