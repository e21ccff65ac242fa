apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: lazuli
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9746"
    spec:
      nodeSelector: {lazuli.io/enabled: "true"}
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      tolerations: [{operator: Exists}]
      hostPID: true
      # The pod's address is then the node's, where the daemon serves its metrics.
      hostNetwork: true
      initContainers:
        - name: install
          image: lazuli
          command: [install-node]
          securityContext: {privileged: true}
          volumeMounts: [{name: config, mountPath: /config, readOnly: true}]
      containers:
        # It only stands for the host's daemon: it is ready while that answers.
        - name: presence
          image: lazuli
          command: [bash, -c, "trap exit TERM; sleep infinity & wait"]
          ports: [{name: metrics, containerPort: 9746}]
          readinessProbe:
            httpGet: {path: /metrics, port: metrics}
            periodSeconds: 30
          resources:
            requests: {cpu: 1m, memory: 8Mi}
          securityContext:
            runAsUser: 65534
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: lazuli}
