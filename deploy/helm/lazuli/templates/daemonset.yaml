{{- if .Values.node.enabled }}
{{- $host := include "lazuli.host" .Values.registry.name }}
{{- $learnSecret := include "lazuli.learnSecret" . }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  {{- include "lazuli.metadata" (list "lazuli" "lazuli" .) | nindent 2 }}
spec:
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli}
  updateStrategy:
    rollingUpdate:
      maxUnavailable: {{ .Values.node.maxUnavailable }}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli}
      annotations:
        checksum/config: {{ include (print .Template.BasePath "/config.yaml") . | sha256sum }}
        kubectl.kubernetes.io/default-container: presence
        prometheus.io/scrape: "true"
        prometheus.io/port: {{ int .Values.node.metricsPort | quote }}
    spec:
      {{- include "lazuli.placement" (list .Values.node list .) | nindent 6 }}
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
          {{- include "lazuli.image" . | nindent 10 }}
          command: [install-node]
          env:
            - name: POD_UID
              valueFrom: {fieldRef: {fieldPath: metadata.uid}}
          terminationMessagePolicy: FallbackToLogsOnError
          resources: {{ toJson .Values.node.installResources }}
          securityContext: {privileged: true}
          volumeMounts: [{name: config, mountPath: /config, readOnly: true}]
      containers:
        # It stands for the host's daemon: it has its log, answers ls, status and doctor, and is ready while that answers.
        - name: presence
          {{- include "lazuli.image" . | nindent 10 }}
          command: [lazuli, cluster, pod]
          {{- if $learnSecret }}
          args: [--watcher, "http://lazuli-watch:9747", --secret-file, /learn/secret{{ if .Values.watch.fromNodes }}, --offer-downloads{{ end }}]
          {{- end }}
          ports: [{name: metrics, containerPort: {{ int .Values.node.metricsPort }}}]
          readinessProbe:
            exec: {command: [lazuli, status]}
            periodSeconds: 15
            timeoutSeconds: 10
          resources: {{ toJson .Values.node.resources }}
          {{- include "lazuli.unprivileged" 60746 | nindent 10 }}
          volumeMounts:
            - {name: agent, mountPath: /run/lazuli, readOnly: true}
            {{- if $learnSecret }}
            - {name: learn, mountPath: /learn, readOnly: true}
            {{- end }}
      volumes:
        - name: config
          configMap:
            name: lazuli
            items:
              - {key: config.toml, path: config.toml}
              {{- if .Values.registry.ca }}
              - {key: ca.crt, path: "certs.d/{{ $host }}/ca.crt"}
              {{- end }}
              {{- if .Values.registry.mirrors }}
              - {key: hosts.toml, path: "certs.d/{{ $host }}/hosts.toml"}
              {{- end }}
        # The agent's socket, through which one can only look. The daemon's own is not in here.
        - name: agent
          hostPath: {path: /run/lazuli/pod/shared, type: DirectoryOrCreate}
        {{- if $learnSecret }}
        - name: learn
          secret: {secretName: {{ $learnSecret }}, optional: true}
        {{- end }}
{{- end }}
