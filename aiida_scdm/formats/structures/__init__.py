"""Structure files, and the crystal that they give."""
