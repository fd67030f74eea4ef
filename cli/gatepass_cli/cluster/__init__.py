"""An installation in Kubernetes, reached through the current kubeconfig."""
