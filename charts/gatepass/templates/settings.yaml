{{- if include "gatepass.hasControlPlane" . }}
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-settings") | nindent 2 }}
data:
  settings.json: {{ include "gatepass.settings" . | quote }}
{{- end }}
