"""The control plane's side of the registry: seeing what others did, and writing the plan."""
