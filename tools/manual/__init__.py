"""What makes the manual: the site's generated pages, the diagram of the geometry, and the pictures."""
