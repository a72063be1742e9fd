"""A scan's geometry: what is stated of it, its fit to the patterns, and the judgement of both."""
