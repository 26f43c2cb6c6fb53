"""The inner methods of the paper and of its baselines, with the models that they minimise."""
