"""From a user's function to oracles: arguments, program identity, derivatives, callbacks."""
