{{- if .Values.controller.enabled }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "lazuli.metadata" (list "lazuli-controller" "lazuli-controller" .) | nindent 2 }}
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
  - {kind: ServiceAccount, name: lazuli-controller, namespace: {{ .Release.Namespace }}}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "lazuli.metadata" (list "lazuli-controller" "lazuli-controller" .) | nindent 2 }}
spec:
  replicas: {{ .Values.controller.replicas }}
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli-controller}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-controller}
    spec:
      {{- $ownTaint := dict "key" "lazuli.io/not-ready" "operator" "Exists" }}
      {{- $startupTaint := dict "key" "startup-taint.cluster-autoscaler.kubernetes.io/lazuli" "operator" "Exists" }}
      {{- include "lazuli.placement" (list .Values.controller (list $ownTaint $startupTaint) .) | nindent 6 }}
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
          {{- include "lazuli.image" . | nindent 10 }}
          command: [lazuli, cluster, controller]
          resources: {{ toJson .Values.controller.resources }}
          {{- include "lazuli.unprivileged" 65534 | nindent 10 }}
{{- end }}
