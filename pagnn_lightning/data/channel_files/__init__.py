"""A user's file as the source of channels. Start at ``source.py``.

A *track* is one user's channel over all the subframes in the file. A *window* is a stretch of it as
long as the link's frame. A *part* is the share of the file that one split gets.
"""
