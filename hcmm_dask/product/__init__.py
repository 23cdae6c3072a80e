"""The client's side of a product that goes from storage to storage, and of its verification."""
