"""Generated from proto/ by `python -m tools.generate_stubs`. Do not edit."""
