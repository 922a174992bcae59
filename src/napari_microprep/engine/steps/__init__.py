"""The contract of a step: what a filter's author reads."""
