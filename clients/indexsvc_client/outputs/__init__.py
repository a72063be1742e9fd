"""The files that commands write: telling them apart, guarding other files from them, and saving them with pictures."""
