"""Many independent fits of one model: their rows of data, and the chunks in which they run."""
