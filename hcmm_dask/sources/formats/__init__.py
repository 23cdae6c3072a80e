"""The file formats that an operand may have."""
