apiVersion: v1
kind: Namespace
metadata:
  name: agents
  labels:
    gatepass.dev/inject: enabled
