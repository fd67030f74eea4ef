# The administrator lets the namespace `agents` use its own Backends' names ...
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: platform
spec:
  namespaces: [agents]
  delegations:
    - destination: "*.agents.gatepass.internal:80"
---
# ... the team names a service that only a connector can reach ...
apiVersion: gatepass.dev/v1alpha1
kind: Backend
metadata:
  name: memory
  namespace: agents
spec:
  kind: http
  connector: {service: memory}
---
# ... and grants it to one of its agents.
apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata:
  name: researcher
  namespace: agents
spec:
  signingKeyRef: platform
  subject:
    serviceAccount: researcher
  destinations: [memory.agents.gatepass.internal:80]
