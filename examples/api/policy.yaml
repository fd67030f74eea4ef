# The administrator lets the namespace `agents` use an API's name, and the server behind it ...
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: platform
spec:
  namespaces: [agents]
  delegations:
    - destination: api.example.com:443
      inspect: required
    - destination: localhost:18474
      inspect: required
---
# ... the team grants the name to one of its agents ...
apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata:
  name: researcher
  namespace: agents
spec:
  signingKeyRef: platform
  subject:
    serviceAccount: researcher
  destinations: [api.example.com:443]
---
# ... and says what may be asked there. For a real API, `url` would be https://api.example.com.
apiVersion: gatepass.dev/v1alpha1
kind: Backend
metadata:
  name: models
  namespace: agents
spec:
  kind: http
  url: http://localhost:18474
  hosts: [api.example.com]
  allowPaths: [/v1/models]
  credentials:
    secretRef: {name: models, key: api-key}
---
# The gateway adds this. The agent has a dummy.
apiVersion: v1
kind: Secret
metadata:
  name: models
  namespace: agents
stringData:
  api-key: only-an-example
