{{- /* Only the database's owner may delete records, and no long-running role has its login. */}}
{{- $audit := .Values.audit | default dict }}
{{- if and (include "gatepass.hasControlPlane" .) $audit.retention }}
{{- $database := .Values.database }}
{{- $role := dict "gatepass.dev/role" "retention" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-retention") | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-retention") | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [gatepass-ca, gatepass-audit-anchor]
    verbs: [get]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [gatepass-ca]
    verbs: [get]
---
{{ include "gatepass.binding" (list . "Role" "gatepass-retention" dict) }}
{{- if not $database.existingSecret }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-retention") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {gatepass.dev/role: postgres}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {{ toJson $role }}
      ports:
        - {protocol: TCP, port: 5432}
{{- end }}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-retention" $role) | nindent 2 }}
spec:
  schedule: {{ $audit.schedule | default "17 3 * * *" | quote }}
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      activeDeadlineSeconds: 21600
      template:
        metadata:
          labels:
            app.kubernetes.io/name: gatepass
            gatepass.dev/role: retention
        spec:
          serviceAccountName: gatepass-retention
          # A network plugin may admit a new pod to Postgres late, so the same pod tries again.
          restartPolicy: OnFailure
          {{- include "gatepass.pod" . | nindent 10 }}
          {{- include "gatepass.scheduling" (omit .Values.authority "affinity") | indent 10 }}
          containers:
            - name: prune
              {{- include "gatepass.container" . | nindent 14 }}
              command: [gatepass, audit, prune]
              args:
                - {{ print "--keep=" $audit.retention | quote }}
                - {{ print "--in-cluster=" .Release.Namespace | quote }}
              env:
                - name: GATEPASS_DATABASE_URL
                  valueFrom:
                    secretKeyRef:
                      {{- if $database.existingSecret }}
                      name: {{ quote $database.existingSecret }}
                      key: {{ quote $database.existingSecretKey }}
                      {{- else }}
                      name: gatepass-database-owner
                      key: url
                      {{- end }}
              resources: {{ toJson .Values.authority.resources }}
{{- end }}
