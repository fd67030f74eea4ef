# The private halves of this example's keys were thrown away. Put your own public keys here and in
# permission.yaml, and sign again.
apiVersion: gatepass.dev/v1alpha1
kind: SigningKey
metadata:
  name: offline
spec:
  namespaces: [agents]
  subjects: ["agent-*"]
  delegations:
    - destination: api.example.com:443
  publicKey: |
    -----BEGIN PUBLIC KEY-----
    MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEiCuA60F27VLAcM90ftPKqfAQTcX5
    VTvwwiHt+3wglnsmcxf3kksI8FBUvCUrBTA+fWSN4V/KCwoUxu4QEm5yZg==
    -----END PUBLIC KEY-----
