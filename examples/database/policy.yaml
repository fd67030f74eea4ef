# The administrator lets the namespace `agents` grant the database, but never uninspected ...
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: platform
spec:
  namespaces: [agents]
  delegations:
    - destination: localhost:18472
      inspect: required
---
# ... the team grants it to one of its agents ...
apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata:
  name: researcher
  namespace: agents
spec:
  signingKeyRef: platform
  subject:
    serviceAccount: researcher
  destinations: [localhost:18472]
---
# ... and says what may be done there.
apiVersion: gatepass.dev/v1alpha1
kind: DBService
metadata:
  name: shop
  namespace: agents
spec:
  dialect: postgres
  upstream: localhost:18472
  tlsMode: terminate_plaintext_upstream
  credentialsRef:
    name: shop
  preset: read-only
---
# The gateway logs in with this. The agent has no password.
apiVersion: v1
kind: Secret
metadata:
  name: shop
  namespace: agents
stringData:
  username: shop
  password: only-an-example
