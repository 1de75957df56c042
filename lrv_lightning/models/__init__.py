"""The dynamics that products share: how normals become the steps of a path."""
