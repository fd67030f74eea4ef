apiVersion: gatepass.dev/v1alpha1
kind: Permission
metadata:
  name: agent-alpha
  namespace: agents
  annotations:
    # After its SigningKey, so that it is never reported as KeyMissing.
    argocd.argoproj.io/sync-wave: "1"
spec:
  signingKeyRef: offline
  subject:
    identity: agent-alpha
    publicKey: |
      -----BEGIN PUBLIC KEY-----
      MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEAJtDPeo/6hjlnUvxC2dRZYmRuKxP
      S7iEoc6ktjO0yRteGOXel4eQJH6rsBQaB2XP+wYgNKV0y5d57XaQN+bAzQ==
      -----END PUBLIC KEY-----
  destinations:
    - api.example.com:443
  notBefore: "2026-01-01T00:00:00Z"
  notAfter: "2100-01-01T00:00:00Z"
  signatures:
    - destination: api.example.com:443
      signature: MEQCIG2s8nUskLkDjKVUrmziMjRT9Q2Cjp4+iMS5tDY9LhpMAiB+oUSXNzlaxsCGu1nV8+Pb9kkXT4reztqi8tn1Z2PAzg==
