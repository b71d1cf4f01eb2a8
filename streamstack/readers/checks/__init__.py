"""All that is concluded from values. A warning names both readings, and the option that settles it."""
