"""Copies and results that last only as long as a call, or as the array that it returned."""
