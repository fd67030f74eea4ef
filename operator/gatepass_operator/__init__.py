"""The control plane: turns resources into signed rows and bundles, and runs the authority."""
