"""Matching patterns against a dictionary. No other package asks whether that is a ring dictionary or a fixed one."""
