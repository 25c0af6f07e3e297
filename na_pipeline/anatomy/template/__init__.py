"""Standard space: the template, the registration of a T1w to it, and atlases."""
