"""Faults for real workers."""
