"""Series and files → transitions."""
