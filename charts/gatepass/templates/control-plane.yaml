{{- if include "gatepass.hasControlPlane" . }}
{{- /* The operator and the authority differ only in their arguments and in what they may hold. */}}
{{- range $role := list "operator" "authority" }}
{{- $name := print "gatepass-" $role }}
{{- $values := get $.Values $role }}
{{- $selector := dict "gatepass.dev/role" $role }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "gatepass.metadata" (list $ $name) | nindent 2 }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "gatepass.metadata" (list $ $name $selector) | nindent 2 }}
spec:
  selector: {{ toJson $selector }}
  ports:
    - {name: https, port: 8443, targetPort: https}
    {{- /* Sidecars prove their NetworkPolicy by failing to reach this port of the authority, so no ingress policy may cover it. */}}
    - {name: metrics, port: 9090, targetPort: metrics}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  {{- include "gatepass.metadata" (list $ $name) | nindent 2 }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ toJson $selector }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "gatepass.metadata" (list $ $name $selector) | nindent 2 }}
spec:
  replicas: {{ int $values.replicas }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gatepass
        gatepass.dev/role: {{ $role }}
      annotations:
        checksum/settings: {{ include "gatepass.settings" $ | sha256sum | quote }}
        kubectl.kubernetes.io/default-container: {{ $role }}
    spec:
      serviceAccountName: {{ $name }}
      {{- include "gatepass.pod" $ | nindent 6 }}
      {{- include "gatepass.scheduling" $values | indent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ toJson $selector }}
      initContainers:
        - name: migrate
          {{- include "gatepass.container" $ | nindent 10 }}
          command: [gatepass, setup, migrate]
          env:
            - name: GATEPASS_OWNER_URL
              valueFrom:
                secretKeyRef:
                  {{- if $.Values.database.existingSecret }}
                  name: {{ $.Values.database.existingSecret | quote }}
                  key: {{ $.Values.database.existingSecretKey | quote }}
                  {{- else }}
                  name: gatepass-database-owner
                  key: url
                  {{- end }}
            {{- range list "control" "gateway" "auditor" }}
            - name: GATEPASS_{{ upper . }}_URL
              valueFrom:
                secretKeyRef: {name: gatepass-database, key: {{ . }}}
            {{- end }}
          resources: {{ toJson $values.resources }}
          volumeMounts:
            - {name: database-ca, mountPath: /etc/gatepass/database-ca, readOnly: true}
      containers:
        - name: {{ $role }}
          {{- include "gatepass.container" $ | nindent 10 }}
          command: [gatepass, {{ $role }}]
          args:
            - --settings=/etc/gatepass/settings/settings.json
            {{- if eq $role "operator" }}
            - --ca-cert=/etc/gatepass/ca/ca.pem
            - --token=/var/run/gatepass/token
            {{- else }}
            - --ca-key=/etc/gatepass/ca/ca.key
            {{- end }}
          env:
            - name: GATEPASS_DATABASE_URL
              valueFrom:
                secretKeyRef: {name: gatepass-database, key: control}
            {{- if eq $role "operator" }}
            - name: POD_ID
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- end }}
          ports:
            - {name: https, containerPort: 8443}
            - {name: metrics, containerPort: 9090}
          startupProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 300
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          {{- /* It serves on until every node has taken it out of the Service. */}}
          lifecycle:
            preStop:
              sleep: {seconds: 3}
          resources: {{ toJson $values.resources }}
          volumeMounts:
            - {name: settings, mountPath: /etc/gatepass/settings, readOnly: true}
            - {name: ca, mountPath: /etc/gatepass/ca, readOnly: true}
            - {name: database-ca, mountPath: /etc/gatepass/database-ca, readOnly: true}
            - {name: tmp, mountPath: /tmp}
            {{- if eq $role "operator" }}
            - {name: token, mountPath: /var/run/gatepass, readOnly: true}
            {{- end }}
      volumes:
        - name: settings
          configMap: {name: gatepass-settings}
        - name: database-ca
          configMap: {name: gatepass-database-ca, optional: true}
        {{- /* Keys pass through here on their way to OpenSSL, so it is never on a disk. */}}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 16Mi}
        {{- if eq $role "operator" }}
        - name: ca
          configMap: {name: gatepass-ca}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: gatepass, expirationSeconds: 3600}
        {{- else }}
        - name: ca
          secret: {secretName: gatepass-ca, defaultMode: 288} # 0440
        {{- end }}
{{- end }}
{{- end }}
