"""Ready-made models: one published system a file, and the classics grouped by kind."""
