{{- if include "gatepass.hasControlPlane" . }}
{{- /* Keys are made in the cluster and not here, so that the chart renders the same every time. */}}
{{- $hook := dict
  "helm.sh/hook" "pre-install,pre-upgrade"
  "helm.sh/hook-weight" "-1"
  "helm.sh/hook-delete-policy" "before-hook-creation,hook-succeeded,hook-failed" }}
{{- $database := .Values.database }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-prepare") | nindent 2 }}
  annotations: {{ toJson $hook }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: gatepass-prepare
  labels:
    {{- include "gatepass.labels" . | nindent 4 }}
  annotations: {{ toJson $hook }}
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames:
      {{- range include "gatepass.resources" . | fromJsonArray }}
      - {{ . }}.gatepass.dev
      {{- end }}
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-prepare") | nindent 2 }}
  annotations: {{ toJson $hook }}
rules:
  - apiGroups: [""]
    resources: [configmaps, secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [gatepass-ca, gatepass-inspection-ca, gatepass-audit-anchor]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [gatepass-ca, gatepass-inspection-ca, {{ $database.existingSecret | default "gatepass-database-owner" | quote }}]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [gatepass-database]
    verbs: [get, update]
{{- range $kind := list "ClusterRole" "Role" }}
---
{{ include "gatepass.binding" (list $ $kind "gatepass-prepare" (merge (dict "helm.sh/hook-weight" "0") $hook)) }}
{{- end }}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-prepare") | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "1"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
    helm.sh/hook-output-log-policy: hook-failed
spec:
  backoffLimit: 2
  activeDeadlineSeconds: 600
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gatepass
    spec:
      serviceAccountName: gatepass-prepare
      restartPolicy: Never
      {{- include "gatepass.pod" . | nindent 6 }}
      {{- include "gatepass.scheduling" (omit .Values.operator "affinity") | indent 6 }}
      containers:
        - name: prepare
          {{- include "gatepass.container" . | nindent 10 }}
          command: [gatepass, setup, prepare]
          args:
            - --namespace={{ .Release.Namespace }}
            {{- if $database.existingSecret }}
            - {{ print "--owner-secret=" $database.existingSecret | quote }}
            - {{ print "--owner-key=" $database.existingSecretKey | quote }}
            {{- end }}
          resources: {{ toJson .Values.operator.resources }}
{{- end }}
