"""`terms="auto"`: a first look at a series, cheap sketches of what that leaves, and a search among them."""
