"""From a config to a run folder, and from many configs to a sweep."""
