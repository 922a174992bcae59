"""Steps that users and other packages make of plain functions."""
