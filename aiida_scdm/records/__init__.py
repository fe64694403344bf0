"""Named arrays with a format version: what the jobs hand to each other, and what the database keeps."""
