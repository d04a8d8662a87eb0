"""Times methods, and tunes their options."""
