"""Paths and URLs, and moving bytes to and from them."""
