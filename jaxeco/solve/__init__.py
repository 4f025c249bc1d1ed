"""Integration of ODEs, delay equations and maps, alone or in batches."""
