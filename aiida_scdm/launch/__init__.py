"""One run, from a user's options to its result folder: the profile, codes, pseudopotentials and builder."""
