{{- if include "gatepass.hasControlPlane" . }}
{{- /* The operator fills in each caBundle. */}}
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingWebhookConfiguration
metadata:
  name: gatepass
  labels:
    {{- include "gatepass.labels" . | nindent 4 }}
webhooks:
  - name: validate.gatepass.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 5
    clientConfig:
      service: {name: gatepass-operator, namespace: {{ .Release.Namespace | quote }}, port: 8443, path: /validate}
    rules:
      - apiGroups: [gatepass.dev]
        apiVersions: [v1alpha1]
        resources: {{ include "gatepass.resources" . }}
        operations: [CREATE, UPDATE]
        scope: "*"
    {{- if .Values.gateway.enabled }}
    {{- /* The chart applies this one while no operator runs. Its status reports what is wrong with it. */}}
    matchConditions:
      - name: not-the-charts-gateway
        expression: >-
          !(request.kind.kind == 'Gateway' && object.metadata.name == 'default'
          && request.namespace == '{{ .Release.Namespace }}')
    {{- end }}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingWebhookConfiguration
metadata:
  name: gatepass
  labels:
    {{- include "gatepass.labels" . | nindent 4 }}
webhooks:
  - name: inject.gatepass.dev
    admissionReviewVersions: [v1]
    sideEffects: None
    failurePolicy: Fail
    timeoutSeconds: 5
    reinvocationPolicy: IfNeeded
    clientConfig:
      service: {name: gatepass-operator, namespace: {{ .Release.Namespace | quote }}, port: 8443, path: /inject}
    namespaceSelector:
      matchExpressions:
        - {key: gatepass.dev/inject, operator: In, values: [enabled]}
        {{- /* Or the webhook could block its own recovery. */}}
        - {key: kubernetes.io/metadata.name, operator: NotIn, values: [kube-system, {{ .Release.Namespace | quote }}]}
    rules:
      - apiGroups: [""]
        apiVersions: [v1]
        resources: [pods]
        operations: [CREATE]
        scope: Namespaced
{{- end }}
