{{- if and (include "gatepass.hasControlPlane" .) (not .Values.database.existingSecret) }}
{{- $selector := dict "gatepass.dev/role" "postgres" }}
apiVersion: v1
kind: Service
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-postgres" $selector) | nindent 2 }}
spec:
  selector: {{ toJson $selector }}
  ports:
    - {name: postgres, port: 5432, targetPort: postgres}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-postgres") | nindent 2 }}
spec:
  podSelector:
    matchLabels: {{ toJson $selector }}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchExpressions:
              - {key: gatepass.dev/role, operator: In, values: [operator, authority, gateway]}
      ports:
        - {protocol: TCP, port: 5432}
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  {{- include "gatepass.metadata" (list . "gatepass-postgres" $selector) | nindent 2 }}
spec:
  replicas: 1
  serviceName: gatepass-postgres
  {{- /* Otherwise a pod that never became ready would hold up the upgrade that repairs it. */}}
  podManagementPolicy: Parallel
  persistentVolumeClaimRetentionPolicy: {whenDeleted: Retain, whenScaled: Retain}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gatepass
        gatepass.dev/role: postgres
    spec:
      automountServiceAccountToken: false
      {{- include "gatepass.pod" . | nindent 6 }}
      {{- include "gatepass.scheduling" .Values.postgres | indent 6 }}
      containers:
        - name: postgres
          {{- include "gatepass.container" . | nindent 10 }}
          command: [gatepass, setup, postgres]
          args: [--folder=/var/lib/gatepass/postgres]
          env:
            - name: GATEPASS_OWNER_PASSWORD
              valueFrom:
                secretKeyRef: {name: gatepass-database-owner, key: password}
          ports:
            - {name: postgres, containerPort: 5432}
            - {name: health, containerPort: 9090}
          startupProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 1800
          readinessProbe:
            httpGet: {path: /readyz, port: health}
            periodSeconds: 5
            timeoutSeconds: 5
          resources: {{ toJson .Values.postgres.resources }}
          volumeMounts:
            - {name: data, mountPath: /var/lib/gatepass}
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: data
      spec:
        accessModes: [ReadWriteOnce]
        {{- with .Values.postgres.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ .Values.postgres.storage | quote }}
{{- end }}
