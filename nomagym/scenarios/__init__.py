"""Scenarios: their settings and presets, the sources that deal their cells, and episodes."""
