{{- if include "gatepass.hasControlPlane" . }}
{{- /* Added to Kubernetes' own roles. These kinds count only for what a SigningKey delegates to their namespace.
Writing a DBService or a Backend is using any Secret beside it, which `admin` can read anyway. */}}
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
    resources: [permissions, dbservices, backends, aauthpolicies, accesspolicies]
    verbs: {{ toJson $verbs }}
{{- end }}
{{- end }}
