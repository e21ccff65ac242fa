# Made from the Helm chart by deploy/kubernetes/render.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: lazuli-controller
  labels:
    app.kubernetes.io/name: lazuli-controller
---
# The policy lazuli-nodes confines `patch` to Lazuli's taint.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lazuli-controller
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [watch, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lazuli-controller
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lazuli-controller}
subjects:
  - {kind: ServiceAccount, name: lazuli-controller, namespace: lazuli}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: lazuli-controller
  labels:
    app.kubernetes.io/name: lazuli-controller
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli-controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-controller}
    spec:
      nodeSelector: {"kubernetes.io/os":"linux"}
      tolerations: [{"key":"lazuli.io/not-ready","operator":"Exists"},{"key":"startup-taint.cluster-autoscaler.kubernetes.io/lazuli","operator":"Exists"}]
      # A node whose Lazuli is down cannot start this pod, so another node should have one.
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: lazuli-controller}
      priorityClassName: system-cluster-critical
      serviceAccountName: lazuli-controller
      containers:
        - name: controller
          image: lazuli:0.3.0
          imagePullPolicy: IfNotPresent
          command: [lazuli, cluster, controller]
          resources: {"limits":{"memory":"128Mi"},"requests":{"cpu":"5m","memory":"16Mi"}}
          securityContext:
            runAsUser: 65534
            runAsGroup: 65534
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
