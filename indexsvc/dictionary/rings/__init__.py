"""The ring dictionary: one small dictionary for each phase, whatever the detector. docs/rings.md has the method."""
