"""Pictures of a result. matplotlib is imported only by the modules that draw figures."""
