"""The operations, each with its kernel, memory, cost, merge and check. Start at `operation`."""
