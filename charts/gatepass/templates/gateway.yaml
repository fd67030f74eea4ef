{{- if and (include "gatepass.hasControlPlane" .) .Values.gateway.enabled }}
apiVersion: gatepass.dev/v1alpha1
kind: Gateway
metadata:
  {{- include "gatepass.metadata" (list . "default") | nindent 2 }}
spec: {{ toJson .Values.gateway.spec }}
{{- end }}
