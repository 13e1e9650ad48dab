"""Detectors, alarms and diagnosis."""
