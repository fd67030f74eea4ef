{{- /* Added to Kubernetes' own roles. A Permission grants only what a SigningKey delegates to its namespace. */}}
{{- range $role, $verbs := dict "view" (list "get" "list" "watch") "admin" (list "create" "update" "patch" "delete" "deletecollection") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gatepass-{{ $role }}
  labels:
    {{- include "gatepass.labels" $ | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  - apiGroups: [gatepass.dev]
    resources: [permissions]
    verbs: {{ toJson $verbs }}
{{- end }}
