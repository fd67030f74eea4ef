# The administrator lets the namespace `agents` grant one destination ...
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: platform
spec:
  namespaces: [agents]
  delegations:
    - destination: localhost:18471
---
# ... and the team grants it to one of its agents.
apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata:
  name: researcher
  namespace: agents
spec:
  signingKeyRef: platform
  subject:
    serviceAccount: researcher
  destinations: [localhost:18471]
