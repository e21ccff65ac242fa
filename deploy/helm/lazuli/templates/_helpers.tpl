{{/* A cluster has one Lazuli, so the names of its objects are fixed. */}}

{{/* Takes the object's name, the name of its workload, and the chart's context. */}}
{{- define "lazuli.metadata" -}}
name: {{ index . 0 }}
namespace: {{ (index . 2).Release.Namespace }}
labels:
  app.kubernetes.io/name: {{ index . 1 }}
{{- end }}

{{- define "lazuli.repository" -}}
{{ .Values.image.repository | default (printf "%s/lazuli" .Values.registry.name) }}
{{- end }}

{{- define "lazuli.image" -}}
image: {{ include "lazuli.repository" . }}:{{ .Values.image.tag | default .Chart.AppVersion }}
imagePullPolicy: {{ .Values.image.pullPolicy }}
{{- end }}

{{/* The host of a repository. */}}
{{- define "lazuli.host" -}}
{{ splitList "/" . | first }}
{{- end }}

{{/* Takes a repository, and values with a username and a password. */}}
{{- define "lazuli.login" -}}
{{- $login := index . 1 -}}
{{- $auth := printf "%s:%s" $login.username $login.password | b64enc -}}
type: kubernetes.io/dockerconfigjson
data:
  .dockerconfigjson: {{ dict "auths" (dict (include "lazuli.host" (index . 0)) (dict "auth" $auth)) | toJson | b64enc }}
{{- end }}

{{/* Takes a workload's values, the tolerations that it always has, and the chart's context. */}}
{{- define "lazuli.placement" -}}
{{- $image := (index . 2).Values.image -}}
nodeSelector: {{ (index . 0).nodeSelector | default dict | toJson }}
tolerations: {{ concat (index . 1) ((index . 0).tolerations | default list) | toJson }}
{{- with concat $image.pullSecrets (ternary (list "lazuli-pull") list (ne $image.username "")) }}
imagePullSecrets:
  {{- range . }}
  - name: {{ . }}
  {{- end }}
{{- end }}
{{- end }}

{{/* Takes a user. The node's pod sees the host's processes, and can read the files of those of its own user. So it has one to itself. */}}
{{- define "lazuli.unprivileged" -}}
securityContext:
  runAsUser: {{ . }}
  runAsGroup: {{ . }}
  runAsNonRoot: true
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* The name of the secret for traces, or nothing if starts are not learnt. */}}
{{- define "lazuli.learnSecret" -}}
{{- if and .Values.watch.enabled .Values.watch.learn -}}
{{ .Values.watch.existingLearnSecret | default "lazuli-learn" }}
{{- end }}
{{- end }}

{{- define "lazuli.config" -}}
{{- $name := required "name your registry, as in --set registry.name=registry.example/team" .Values.registry.name -}}
{{- $own := dict "trust" (prepend .Values.trust (printf "%s/*" $name)) -}}
{{- $_ := set $own "metrics_address" (printf "0.0.0.0:%d" (int .Values.node.metricsPort)) -}}
{{- with .Values.indexRepository }}{{ $_ := set $own "index_repositories" (list .) }}{{ end -}}
{{/* Helm makes a fraction of every number. */ -}}
{{ regexReplaceAll "(?m)( = \\d+)\\.0$" (mergeOverwrite $own .Values.node.settings | toToml) "${1}" }}
{{- end }}
