"""The coordinator on a simulated cluster."""
