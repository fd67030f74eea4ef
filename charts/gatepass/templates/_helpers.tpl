{{- define "gatepass.image" -}}
{{- $repository := required "set image.repository to where you pushed the image" .Values.image.repository -}}
{{- $tag := .Values.image.tag -}}
{{- if kindIs "float64" $tag }}{{ fail "put image.tag in quotes: as a number, 1.0 would become 1" }}{{ end -}}
{{ $repository }}:{{ toString $tag | default .Chart.AppVersion }}
{{- end }}

{{- define "gatepass.labels" -}}
app.kubernetes.io/name: gatepass
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service | quote }}
{{- end }}

{{/* Takes the context, a name, and perhaps further labels. */}}
{{- define "gatepass.metadata" -}}
{{- $ := first . -}}
{{- $labels := include "gatepass.labels" $ | fromYaml -}}
{{- range slice . 2 }}{{ $labels = mergeOverwrite $labels . }}{{ end -}}
name: {{ index . 1 }}
namespace: {{ $.Release.Namespace | quote }}
labels: {{ toJson $labels }}
{{- end }}

{{/* The plural of each of our kinds. */}}
{{- define "gatepass.resources" -}}
{{- $plurals := list -}}
{{- range $path, $_ := .Files.Glob "crds/*.yaml" -}}
{{- $plurals = append $plurals (base $path | trimSuffix ".yaml") -}}
{{- end -}}
{{ toJson $plurals }}
{{- end }}

{{- define "gatepass.pod" -}}
enableServiceLinks: false
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  fsGroupChangePolicy: OnRootMismatch
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes the values of one role. */}}
{{- define "gatepass.scheduling" -}}
{{- range $field, $value := pick . "nodeSelector" "tolerations" "affinity" }}
{{- if $value }}
{{ $field }}: {{ toJson $value }}
{{- end }}
{{- end }}
{{- end }}

{{- define "gatepass.container" -}}
image: {{ include "gatepass.image" . | quote }}
imagePullPolicy: {{ .Values.image.pullPolicy | quote }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{- define "gatepass.settings" -}}
{{ dict
  "namespace" .Release.Namespace
  "image" (include "gatepass.image" .)
  "imagePullPolicy" .Values.image.pullPolicy
  "imagePullSecrets" .Values.image.pullSecrets
  "clusterDomain" .Values.clusterDomain
  "lease" .Values.lease
  "otlpEndpoint" (.Values.otlpEndpoint | default nil)
  "injectionMode" .Values.injection.mode
  "allowUnenforcedNetworkPolicy" .Values.injection.allowUnenforcedNetworkPolicy
  "sidecarResources" .Values.injection.resources
  | toJson }}
{{- end }}

{{/* Takes the context, a role's kind, the name that it shares with its ServiceAccount, and annotations. */}}
{{- define "gatepass.binding" -}}
{{- $ := first . }}{{ $kind := index . 1 }}{{ $name := index . 2 -}}
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  name: {{ $name }}
  {{- if eq $kind "Role" }}
  namespace: {{ $.Release.Namespace | quote }}
  {{- end }}
  labels:
    {{- include "gatepass.labels" $ | nindent 4 }}
  {{- with last . }}
  annotations: {{ toJson . }}
  {{- end }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $name }}}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}, namespace: {{ $.Release.Namespace | quote }}}
{{- end }}

{{/* `helm upgrade --reuse-values` brings no default for it. */}}
{{- define "gatepass.hasControlPlane" -}}
{{- if dig "enabled" true (.Values.controlPlane | default dict) }}yes{{ end -}}
{{- end }}

{{/* Takes the context and a connector's name. Gives its file, in JSON. */}}
{{- define "gatepass.connectorConfig" -}}
{{- $ := first . }}{{ $service := last . -}}
{{- $values := get $.Values.connectors $service -}}
{{- $config := deepCopy $values.config -}}
{{- range list "state" "join" "metrics" "outerCaFile" -}}
{{- if hasKey $config . }}{{ fail (printf "connectors.%s.config.%s: the chart sets this itself" $service .) }}{{ end -}}
{{- end -}}
{{- if contains "@" ($config.proxy | default "" | toString) -}}
{{- fail (printf "connectors.%s.config.proxy: put a URL with a password in proxySecret" $service) -}}
{{- end -}}
{{- if not $config.gateways -}}
{{- if not (and (include "gatepass.hasControlPlane" $) $.Values.gateway.enabled) -}}
{{- fail (printf "connectors.%s.config.gateways: say where the gateways are" $service) -}}
{{- end -}}
{{- $_ := set $config "gateways" (list (printf "gatepass-gateway-default.%s.svc.%s:8443" $.Release.Namespace $.Values.clusterDomain)) -}}
{{- end -}}
{{- $_ := set $config "state" "/var/lib/gatepass/connector" -}}
{{- $_ := set $config "metrics" "[::]:9090" -}}
{{- if $values.outerCa }}{{ $_ := set $config "outerCaFile" "/etc/gatepass/outer-ca.pem" }}{{ end -}}
{{- if not $values.tokenSecret -}}
{{- $ca := ternary "/var/lib/gatepass/ca.pem" "/etc/gatepass/ca.pem" (empty $values.ca) -}}
{{- $_ := set $config "join" (dict "serviceAccountTokenFile" "/var/run/gatepass/token" "caFile" $ca) -}}
{{- end -}}
{{ toJson $config }}
{{- end }}
