"""Where the points of a map lie, and which are adjacent."""
