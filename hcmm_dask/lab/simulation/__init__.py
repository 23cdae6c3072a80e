"""These modules run the real coordinator on a simulated cluster."""
