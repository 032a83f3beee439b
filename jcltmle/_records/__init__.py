"""Dated records to one row per patient and visit. Start at `visits.to_visits`."""
