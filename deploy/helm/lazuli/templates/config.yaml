apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "lazuli.metadata" (list "lazuli" "lazuli" .) | nindent 2 }}
data:
  config.toml: |
    {{- include "lazuli.config" . | trim | nindent 4 }}
  {{- with .Values.registry.ca }}
  ca.crt: {{ . | quote }}
  {{- end }}
  {{- with .Values.registry.mirrors }}
  hosts.toml: |
    {{- if $.Values.registry.ca }}
    ca = "ca.crt"
    {{- end }}
    {{- range . }}
    [host.{{ . | quote }}]
    capabilities = ["pull"]
    {{- if $.Values.registry.ca }}
    ca = "ca.crt"
    {{- end }}
    {{- end }}
  {{- end }}
