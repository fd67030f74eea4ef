{{- range $service, $values := .Values.connectors }}
{{- $name := print "gatepass-connector-" $service }}
{{- $namespace := $values.namespace | default $.Release.Namespace }}
{{- $selector := dict "gatepass.dev/role" "connector" "gatepass.dev/connector" $service }}
{{- $labels := mergeOverwrite (include "gatepass.labels" $ | fromYaml) $selector }}
{{- $metadata := dict "name" $name "namespace" $namespace "labels" $labels }}
{{- $hasToken := not (empty $values.tokenSecret) }}
{{- $fetchesCa := not (or $hasToken $values.ca) }}
{{- $replicas := ternary $values.replicas (ternary 1 2 $hasToken) (hasKey $values "replicas") | int }}
{{- $resources := $values.resources | default (dict "requests" (dict "cpu" "50m" "memory" "96Mi")) }}
{{- $config := include "gatepass.connectorConfig" (list $ $service) | fromJson }}
{{- if and $hasToken (gt $replicas 1) }}
{{- fail (printf "connectors.%s: a token admits one pod, so give each replica an entry and a token of its own" $service) }}
{{- end }}
{{- if and $fetchesCa (not (include "gatepass.hasControlPlane" $)) }}
{{- fail (printf "connectors.%s: without the control plane, set tokenSecret, or ca" $service) }}
{{- end }}
{{- if not (or $hasToken $values.existingServiceAccount) }}
---
apiVersion: v1
kind: ServiceAccount
metadata: {{ merge (dict "name" $service) $metadata | toJson }}
automountServiceAccountToken: false
{{- end }}
{{- if $fetchesCa }}
{{- /* The CA is made at install, and a pod can mount nothing from another namespace. */}}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  {{- include "gatepass.metadata" (list $ $name) | nindent 2 }}
rules:
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [gatepass-ca]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  {{- include "gatepass.metadata" (list $ $name) | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ quote $service }}, namespace: {{ quote $namespace }}}
{{- end }}
---
apiVersion: v1
kind: ConfigMap
metadata: {{ toJson $metadata }}
data:
  connector.yaml: {{ toPrettyJson $config | toJson }}
  {{- with $values.ca }}
  ca.pem: {{ toJson . }}
  {{- end }}
  {{- with $values.outerCa }}
  outer-ca.pem: {{ toJson . }}
  {{- end }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {{ toJson $metadata }}
spec:
  podSelector:
    matchLabels: {{ toJson $selector }}
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {protocol: TCP, port: 9090}
{{- if gt $replicas 1 }}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {{ toJson $metadata }}
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{ toJson $selector }}
{{- end }}
---
apiVersion: apps/v1
{{- /* A token works once, so the key that it bought must outlive the pod. */}}
kind: {{ ternary "StatefulSet" "Deployment" $hasToken }}
metadata: {{ toJson $metadata }}
spec:
  replicas: {{ $replicas }}
  {{- if $hasToken }}
  serviceName: {{ $name }}
  podManagementPolicy: Parallel
  volumeClaimTemplates:
    - apiVersion: v1
      kind: PersistentVolumeClaim
      metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        {{- with $values.storageClass }}
        storageClassName: {{ quote . }}
        {{- end }}
        resources:
          requests:
            storage: {{ $values.storage | default "1Gi" | quote }}
  {{- else }}
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- end }}
  selector:
    matchLabels: {{ toJson $selector }}
  template:
    metadata:
      labels: {{ merge (dict "app.kubernetes.io/name" "gatepass") $selector | toJson }}
      annotations:
        {{- /* The rest of the file is reloaded. */}}
        checksum/config: {{ pick $config "instance" "join" "caller" "initiators" "relay" | toJson | sha256sum | quote }}
        kubectl.kubernetes.io/default-container: connector
    spec:
      {{- if not $hasToken }}
      serviceAccountName: {{ quote $service }}
      {{- end }}
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: {{ $values.terminationGracePeriodSeconds | default 40 | int }}
      {{- include "gatepass.pod" $ | nindent 6 }}
      {{- include "gatepass.scheduling" $values | indent 6 }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{ toJson $selector }}
      {{- if $fetchesCa }}
      initContainers:
        - name: ca
          {{- include "gatepass.container" $ | nindent 10 }}
          command: [gatepass, setup, fetch-ca]
          args:
            - --namespace={{ $.Release.Namespace }}
            - --out={{ $config.join.caFile }}
          resources: {{ toJson $resources }}
          volumeMounts:
            - {name: state, mountPath: /var/lib/gatepass}
            - {name: kubernetes, mountPath: /var/run/secrets/kubernetes.io/serviceaccount, readOnly: true}
      {{- end }}
      containers:
        - name: connector
          {{- include "gatepass.container" $ | nindent 10 }}
          command: [gatepass, connector]
          args:
            - --config=/etc/gatepass/connector.yaml
          {{- if or $hasToken $values.proxySecret }}
          env:
            {{- with $values.tokenSecret }}
            {{- /* Optional, so that the spent token can be deleted. */}}
            - name: GATEPASS_JOIN_TOKEN
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: token, optional: true}
            {{- end }}
            {{- with $values.proxySecret }}
            - name: GATEPASS_PROXY
              valueFrom:
                secretKeyRef: {name: {{ quote . }}, key: url}
            {{- end }}
          {{- end }}
          ports:
            - {name: metrics, containerPort: 9090}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            timeoutSeconds: 3
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
            failureThreshold: 6
          resources: {{ toJson $resources }}
          volumeMounts:
            - {name: config, mountPath: /etc/gatepass, readOnly: true}
            - {name: state, mountPath: /var/lib/gatepass}
            - {name: tmp, mountPath: /tmp}
            {{- if not $hasToken }}
            - {name: token, mountPath: /var/run/gatepass, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ $name }}}
        {{- /* Keys pass through here on their way to OpenSSL, so it is never on a disk. */}}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        {{- if not $hasToken }}
        - name: state
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        - name: token
          projected:
            sources:
              - serviceAccountToken: {path: token, audience: gatepass, expirationSeconds: 3600}
        {{- end }}
        {{- if $fetchesCa }}
        - name: kubernetes
          projected:
            sources:
              - serviceAccountToken: {path: token, expirationSeconds: 600}
              - configMap: {name: kube-root-ca.crt}
        {{- end }}
{{- end }}
