"""One self-contained HTML file that says what was done to images, and what was found."""
