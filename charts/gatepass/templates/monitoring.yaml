{{- if include "gatepass.hasControlPlane" . }}
{{- $monitoring := .Values.monitoring }}
{{- if $monitoring.serviceMonitor.enabled }}
{{- $gateways := dict "gatepass.dev/role" "gateway" }}
{{- /* A Gateway's own Service may be public, so its metrics are not on it. */}}
apiVersion: v1
kind: Service
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-gateways" $gateways) | nindent 2 }}
spec:
  clusterIP: None
  selector: {{ toJson $gateways }}
  ports:
    - {name: metrics, port: 9090, targetPort: metrics}
---
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "gatepass.metadata" (list . "gatepass" $monitoring.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: gatepass
    matchExpressions:
      - {key: gatepass.dev/role, operator: In, values: [operator, authority, gateway]}
  podTargetLabels: [gatepass.dev/gateway]
  endpoints:
    - port: metrics
{{- end }}
{{- if $monitoring.rules.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  {{- include "gatepass.metadata" (list . "gatepass" $monitoring.rules.labels) | nindent 2 }}
spec:
  {{- .Files.Get "files/rules.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard.enabled }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-dashboard" $monitoring.dashboard.labels) | nindent 2 }}
data:
  gatepass.json: {{ .Files.Get "files/dashboard.yaml" | fromYaml | toJson | quote }}
{{- end }}
{{- end }}
