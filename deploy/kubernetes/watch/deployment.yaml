apiVersion: apps/v1
kind: Deployment
metadata:
  name: lazuli-watch
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli-watch}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-watch}
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9747"
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsUser: 65534
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: watch
          image: lazuli
          command: [lazuli, --json, watch, --listen, "0.0.0.0:9747"]
          # Name your repositories here.
          args: ["registry.example/*"]
          env:
            - {name: DOCKER_CONFIG, value: /login}
            # Without it, the watcher only polls.
            - name: LAZULI_WATCH_SECRET
              valueFrom:
                secretKeyRef: {name: lazuli-watch, key: secret, optional: true}
          ports: [{name: http, containerPort: 9747}]
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: login, mountPath: /login, readOnly: true}
            - {name: temporary, mountPath: /tmp}
      volumes:
        - name: login
          secret:
            secretName: lazuli-push
            items: [{key: .dockerconfigjson, path: config.json}]
        - name: temporary
          emptyDir: {}
