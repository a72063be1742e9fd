"""Searching a ring dictionary, without ever expanding its entries."""
