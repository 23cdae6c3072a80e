"""Turning the shapes of a product and of a cluster into a plan, without any I/O."""
