"""Every master-pattern file, read or written."""
