{{- if .Values.node.enabled }}
# One endpoint for each node, for a ServiceMonitor or Prometheus's own discovery.
apiVersion: v1
kind: Service
metadata:
  {{- include "lazuli.metadata" (list "lazuli-metrics" "lazuli" .) | nindent 2 }}
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: lazuli}
  ports: [{name: metrics, port: {{ int .Values.node.metricsPort }}, targetPort: metrics}]
{{- end }}
