"""From the command line's config to finished runs: Hydra, jobs, sweeps and the figures' runs."""
