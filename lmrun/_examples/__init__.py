"""A c that is a sum over examples: the user's `Examples`, and where their data lie."""
