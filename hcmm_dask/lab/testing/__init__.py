"""These modules inject faults into real workers, for the tests, the soak and the demo."""
