{{- if include "gatepass.hasControlPlane" . }}
apiVersion: v1
kind: Pod
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-test") | nindent 2 }}
  annotations:
    helm.sh/hook: test
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  restartPolicy: Never
  automountServiceAccountToken: false
  {{- include "gatepass.pod" . | nindent 2 }}
  {{- include "gatepass.scheduling" (omit .Values.operator "affinity") | indent 2 }}
  containers:
    - name: check
      {{- include "gatepass.container" . | nindent 6 }}
      command: [gatepass, setup, check]
      args:
        - --ca-cert=/etc/gatepass/ca/ca.pem
        - gatepass-operator.{{ .Release.Namespace }}.svc:8443
        - gatepass-authority.{{ .Release.Namespace }}.svc:8443
        {{- if .Values.gateway.enabled }}
        - gatepass-gateway-default.{{ .Release.Namespace }}.svc:8443
        {{- end }}
      resources: {{ toJson .Values.operator.resources }}
      volumeMounts:
        - {name: ca, mountPath: /etc/gatepass/ca, readOnly: true}
  volumes:
    - name: ca
      configMap: {name: gatepass-ca}
{{- end }}
