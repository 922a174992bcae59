"""The background from many fields that were taken in one light."""
