"""Which models to try, how each is judged, and which is kept."""
