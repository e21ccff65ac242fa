{{- define "lazuli.hook" -}}
annotations:
  helm.sh/hook: pre-delete
  helm.sh/hook-weight: {{ . | quote }}
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- if and .Values.node.enabled .Values.uninstall.enabled }}
# These exist only during `helm uninstall`, and after one that has failed.
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "lazuli.metadata" (list "lazuli-uninstall" "lazuli-uninstall" .) | nindent 2 }}
  {{- include "lazuli.hook" 0 | nindent 2 }}
---
# The policy lazuli-nodes confines `patch` to one annotation.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: lazuli-uninstall
  {{- include "lazuli.hook" 0 | nindent 2 }}
rules:
  - {apiGroups: [""], resources: [nodes], verbs: [list, patch]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: lazuli-uninstall
  {{- include "lazuli.hook" 1 | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: lazuli-uninstall}
subjects:
  - {kind: ServiceAccount, name: lazuli-uninstall, namespace: {{ .Release.Namespace }}}
---
apiVersion: batch/v1
kind: Job
metadata:
  {{- include "lazuli.metadata" (list "lazuli-uninstall" "lazuli-uninstall" .) | nindent 2 }}
  {{- include "lazuli.hook" 2 | nindent 2 }}
    helm.sh/hook-output-log-policy: hook-succeeded,hook-failed
spec:
  backoffLimit: 0
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-uninstall}
    spec:
      {{- include "lazuli.placement" (list .Values.controller list .) | nindent 6 }}
      restartPolicy: Never
      serviceAccountName: lazuli-uninstall
      containers:
        - name: uninstall
          {{- include "lazuli.image" . | nindent 10 }}
          command: [lazuli, cluster, uninstall]
          resources: {{ toJson .Values.uninstall.resources }}
          {{- include "lazuli.unprivileged" 65534 | nindent 10 }}
{{- end }}
