{{- if ne (empty .Values.registry.username) (empty .Values.registry.password) }}
{{- fail "give both registry.username and registry.password, or neither" }}
{{- end }}
{{- if ne (empty .Values.image.username) (empty .Values.image.password) }}
{{- fail "give both image.username and image.password, or neither" }}
{{- end }}
{{- if and .Values.registry.username .Values.registry.existingSecret }}
{{- fail "give registry.existingSecret or registry.username, not both" }}
{{- end }}
{{- if and .Values.watch.enabled .Values.registry.username }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "lazuli.metadata" (list "lazuli-push" "lazuli-watch" .) | nindent 2 }}
{{ include "lazuli.login" (list .Values.registry.name .Values.registry) }}
{{- end }}
{{- if .Values.image.username }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "lazuli.metadata" (list "lazuli-pull" "lazuli" .) | nindent 2 }}
{{ include "lazuli.login" (list (include "lazuli.repository" .) .Values.image) }}
{{- end }}
{{- if and (include "lazuli.learnSecret" .) (not .Values.watch.existingLearnSecret) }}
---
apiVersion: v1
kind: Secret
metadata:
  {{- include "lazuli.metadata" (list "lazuli-learn" "lazuli-watch" .) | nindent 2 }}
data:
  {{- /* Both sides read it at each use, so a new one does no harm where Helm cannot look the old one up. */}}
  secret: {{ lookup "v1" "Secret" .Release.Namespace "lazuli-learn" | dig "data" "secret" (randAlphaNum 32 | b64enc) }}
{{- end }}
