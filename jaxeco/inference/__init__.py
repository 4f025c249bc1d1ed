"""The likelihood, fits, posteriors, their diagnostics and their saved form."""
