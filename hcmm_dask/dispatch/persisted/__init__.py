"""The scheme of a persisted matrix: who holds which share, and who multiplies which."""
