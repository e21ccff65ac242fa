# Made from the Helm chart by deploy/kubernetes/render.
# Where the registry sends its notifications, and the nodes their traces.
apiVersion: v1
kind: Service
metadata:
  name: lazuli-watch
  labels:
    app.kubernetes.io/name: lazuli-watch
spec:
  selector: {app.kubernetes.io/name: lazuli-watch}
  ports: [{name: http, port: 9747, targetPort: http}]
