# Made from the Helm chart by deploy/kubernetes/render.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: lazuli
  labels:
    app.kubernetes.io/name: lazuli
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli}
  updateStrategy:
    rollingUpdate:
      maxUnavailable: 1
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli}
      annotations:
        kubectl.kubernetes.io/default-container: presence
        prometheus.io/scrape: "true"
        prometheus.io/port: "9746"
    spec:
      nodeSelector: {"lazuli.io/enabled":"true"}
      tolerations: [{"operator":"Exists"}]
      affinity:
        nodeAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            nodeSelectorTerms:
              - matchExpressions: [{key: lazuli.io/enabled, operator: NotIn, values: ["false"]}]
      priorityClassName: system-node-critical
      automountServiceAccountToken: false
      # The installer enters the host through its first process.
      hostPID: true
      # The pod's address is then the node's, where the daemon serves its metrics.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      initContainers:
        - name: install
          image: lazuli:0.3.0
          imagePullPolicy: IfNotPresent
          command: [install-node]
          env:
            - name: POD_UID
              valueFrom: {fieldRef: {fieldPath: metadata.uid}}
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {"limits":{"memory":"512Mi"},"requests":{"cpu":"5m","memory":"16Mi"}}
          securityContext: {privileged: true}
          volumeMounts: [{name: config, mountPath: /config, readOnly: true}]
      containers:
        # It stands for the host's daemon: it has its log, answers ls, status and doctor, and is ready while that answers.
        - name: presence
          image: lazuli:0.3.0
          imagePullPolicy: IfNotPresent
          command: [lazuli, cluster, pod]
          args: [--watcher, "http://lazuli-watch:9747", --secret-file, /learn/secret]
          ports: [{name: metrics, containerPort: 9746}]
          readinessProbe:
            exec: {command: [lazuli, status]}
            periodSeconds: 15
            timeoutSeconds: 10
          resources: {"limits":{"memory":"256Mi"},"requests":{"cpu":"5m","memory":"16Mi"}}
          securityContext:
            runAsUser: 60746
            runAsGroup: 60746
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts:
            - {name: agent, mountPath: /run/lazuli, readOnly: true}
            - {name: learn, mountPath: /learn, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: lazuli
            items:
              - {key: config.toml, path: config.toml}
        # The agent's socket, through which one can only look. The daemon's own is not in here.
        - name: agent
          hostPath: {path: /run/lazuli/pod/shared, type: DirectoryOrCreate}
        - name: learn
          secret: {secretName: lazuli-learn, optional: true}
