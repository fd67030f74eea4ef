apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: gatepass
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/gatepass.git
    targetRevision: main
    path: charts/gatepass
    helm:
      valuesObject:
        image: {repository: registry.example.com/gatepass, tag: 0.1.0}
  destination:
    server: https://kubernetes.default.svc
    namespace: gatepass-system
  syncPolicy:
    automated: {prune: true, selfHeal: true}
    syncOptions: [CreateNamespace=true, ServerSideApply=true]
---
apiVersion: argoproj.io/v1alpha1
kind: Application
metadata:
  name: gatepass-policy
  namespace: argocd
spec:
  project: default
  source:
    repoURL: https://git.example.com/platform/gatepass.git
    targetRevision: main
    path: examples/gitops/policy
  destination:
    server: https://kubernetes.default.svc
  syncPolicy:
    # Without pruning, a Permission that is taken out of Git stays in force.
    automated: {prune: true, selfHeal: true}
    retry: {limit: 10}
