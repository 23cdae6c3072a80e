"""The workers' side: the graph's nodes, their buffers and their caches."""
