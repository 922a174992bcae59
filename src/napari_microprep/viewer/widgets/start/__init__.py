"""The Start widget: what is known of the image, the jobs, and a search for any step."""
