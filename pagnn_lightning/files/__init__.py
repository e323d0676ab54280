"""Reading and writing users' arrays, a block at a time."""
