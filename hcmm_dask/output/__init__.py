"""Where tiles go, and how they become a product."""
