"""Reading boxes of stored arrays, whatever their format."""
