"""Operands and results in the cluster's memory, kept safe from workers that freeze or die."""
