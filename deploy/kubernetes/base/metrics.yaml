# Made from the Helm chart by deploy/kubernetes/render.
# One endpoint for each node, for a ServiceMonitor or Prometheus's own discovery.
apiVersion: v1
kind: Service
metadata:
  name: lazuli-metrics
  labels:
    app.kubernetes.io/name: lazuli
spec:
  clusterIP: None
  selector: {app.kubernetes.io/name: lazuli}
  ports: [{name: metrics, port: 9746, targetPort: metrics}]
