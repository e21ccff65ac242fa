{{- if .Values.watch.enabled }}
# Where the registry sends its notifications, and the nodes their traces.
apiVersion: v1
kind: Service
metadata:
  {{- include "lazuli.metadata" (list "lazuli-watch" "lazuli-watch" .) | nindent 2 }}
spec:
  selector: {app.kubernetes.io/name: lazuli-watch}
  ports: [{name: http, port: 9747, targetPort: http}]
{{- end }}
