# Made from the Helm chart by deploy/kubernetes/render.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lazuli-watch
  labels:
    app.kubernetes.io/name: lazuli-watch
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
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: null
      automountServiceAccountToken: false
      containers:
        - name: watch
          image: lazuli:0.3.0
          imagePullPolicy: IfNotPresent
          command: [lazuli, --json, watch, --listen, "0.0.0.0:9747", --learn-secret-file, /learn/secret]
          # The repositories to index, and further flags.
          args:
            - "registry.example/*"
          env:
            - {name: DOCKER_CONFIG, value: /login}
            # Without it, the watcher takes no notifications, and only polls.
            - name: LAZULI_WATCH_SECRET
              valueFrom:
                secretKeyRef: {name: lazuli-watch, key: secret, optional: true}
          ports: [{name: http, containerPort: 9747}]
          # It is ready once it could list the registry, so `helm install --wait` fails with a wrong login.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          resources: {"limits":{"cpu":"4","memory":"4Gi"},"requests":{"cpu":"500m","memory":"1Gi"}}
          securityContext:
            runAsUser: 65534
            runAsGroup: 65534
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: temporary, mountPath: /tmp}
            - {name: login, mountPath: /login, readOnly: true}
            - {name: learn, mountPath: /learn, readOnly: true}
      volumes:
        - name: temporary
          emptyDir: {}
        - name: login
          secret:
            secretName: lazuli-push
            items: [{key: .dockerconfigjson, path: config.json}]
        - name: learn
          secret: {secretName: lazuli-learn, optional: true}
