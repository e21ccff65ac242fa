{{- if .Values.watch.enabled }}
{{- $registry := .Values.registry }}
{{- $login := $registry.existingSecret | default (ternary "lazuli-push" "" (ne $registry.username "")) }}
{{- $learnSecret := include "lazuli.learnSecret" . }}
{{- if and .Values.watch.fromNodes (not (and .Values.indexRepository $learnSecret)) }}
{{- fail "watch.fromNodes needs an indexRepository, and watch.learn" }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "lazuli.metadata" (list "lazuli-watch" "lazuli-watch" .) | nindent 2 }}
spec:
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: lazuli-watch}
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-watch}
      annotations:
        # A new login or authority then takes effect at once. A checksum would tell something of the password.
        lazuli.io/revision: {{ .Release.Revision | quote }}
        prometheus.io/scrape: "true"
        prometheus.io/port: "9747"
    spec:
      {{- include "lazuli.placement" (list .Values.watch list .) | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: watch
          {{- include "lazuli.image" . | nindent 10 }}
          command: [lazuli, --json, watch, --listen, "0.0.0.0:9747"{{ if $learnSecret }}, --learn-secret-file, /learn/secret{{ end }}]
          # The repositories to index, and further flags.
          args:
            {{- range $registry.repositories }}
            - {{ printf "%s/%s" $registry.name . | quote }}
            {{- end }}
            {{- with .Values.indexRepository }}
            - {{ printf "--to=%s" . | quote }}
            {{- end }}
            {{- range .Values.watch.fromNodes }}
            - {{ printf "--from-nodes=%s" . | quote }}
            {{- end }}
            {{- range .Values.watch.args }}
            - {{ . | quote }}
            {{- end }}
          env:
            - {name: DOCKER_CONFIG, value: /login}
            # Without it, the watcher takes no notifications, and only polls.
            - name: LAZULI_WATCH_SECRET
              valueFrom:
                secretKeyRef: {name: lazuli-watch, key: secret, optional: true}
            {{- range .Values.watch.env }}
            - {{ toJson . }}
            {{- end }}
          ports: [{name: http, containerPort: 9747}]
          # It is ready once it could list the registry, so `helm install --wait` fails with a wrong login.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 3
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 30
            timeoutSeconds: 10
          resources: {{ toJson .Values.watch.resources }}
          {{- include "lazuli.unprivileged" 65534 | nindent 10 }}
          volumeMounts:
            - {name: temporary, mountPath: /tmp}
            {{- if $login }}
            - {name: login, mountPath: /login, readOnly: true}
            {{- end }}
            {{- if $learnSecret }}
            - {name: learn, mountPath: /learn, readOnly: true}
            {{- end }}
            {{- if $registry.ca }}
            - {name: certs, mountPath: /etc/containerd/certs.d, readOnly: true}
            {{- end }}
      volumes:
        - name: temporary
          emptyDir: {}
        {{- if $login }}
        - name: login
          secret:
            secretName: {{ $login }}
            items: [{key: .dockerconfigjson, path: config.json}]
        {{- end }}
        {{- if $learnSecret }}
        - name: learn
          secret: {secretName: {{ $learnSecret }}, optional: true}
        {{- end }}
        {{- if $registry.ca }}
        - name: certs
          configMap:
            name: lazuli
            items: [{key: ca.crt, path: "{{ include "lazuli.host" $registry.name }}/ca.crt"}]
        {{- end }}
{{- end }}
