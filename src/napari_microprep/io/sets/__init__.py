"""Several files that are one image: slices, channels and time points, by field and by well."""
