"""What people read: descriptions in words, the HTML report and the live page."""
