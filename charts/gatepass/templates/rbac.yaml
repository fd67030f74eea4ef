{{- if include "gatepass.hasControlPlane" . }}
{{- $resources := include "gatepass.resources" . | fromJsonArray }}
{{- /* `helm upgrade --reuse-values` brings no defaults for values that the last release lacked. */}}
{{- $credentials := .Values.credentials | default dict }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gatepass-operator
  labels:
    {{- include "gatepass.labels" . | nindent 4 }}
rules:
  - apiGroups: [gatepass.dev]
    resources: {{ toJson $resources }}
    verbs: [get, list, watch]
  - apiGroups: [gatepass.dev]
    resources:
      {{- range $resources }}
      - {{ . }}/status
      {{- end }}
    verbs: [patch]
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get, list, watch]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  {{- /* What tenants' resources name. It can never list Secrets outside its own namespace. */}}
  - apiGroups: [""]
    resources: [secrets]
    {{- if not $credentials.anySecret }}
    resourceNames: {{ prepend ($credentials.secretNames | default list) "gatepass-credentials" | toJson }}
    {{- end }}
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    resourceNames: [gatepass-egress]
    verbs: [update, delete]
  - apiGroups: [admissionregistration.k8s.io]
    resources: [mutatingwebhookconfigurations, validatingwebhookconfigurations]
    resourceNames: [gatepass]
    verbs: [get, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-operator") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update]
  - apiGroups: [""]
    resources: [configmaps, services]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [patch]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, update]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, update]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [gatepass-operator]
    verbs: [get, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gatepass-authority
  labels:
    {{- include "gatepass.labels" . | nindent 4 }}
rules:
  - apiGroups: [authentication.k8s.io]
    resources: [tokenreviews]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-authority") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [gatepass-audit-anchor]
    verbs: [get, patch]
  # Its own keys, so that it follows a rotation promptly; and the URL of the approvals' webhook.
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [gatepass-ca, gatepass-approvals-webhook]
    verbs: [get]
  # The gateways' bundles, from which it reads policy.
  - apiGroups: [""]
    resources: [configmaps]
    verbs: [list, watch]
{{- range $name := list "gatepass-operator" "gatepass-authority" }}
{{- range $kind := list "ClusterRole" "Role" }}
---
{{ include "gatepass.binding" (list $ $kind $name dict) }}
{{- end }}
{{- end }}
{{- end }}
