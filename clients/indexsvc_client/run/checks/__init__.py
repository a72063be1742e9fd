"""What a run learns by looking at a few of its patterns again."""
