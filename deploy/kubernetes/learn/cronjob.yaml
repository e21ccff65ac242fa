# Publishes the starts that one node has traced. The watcher learns from every node, so this is only for clusters without it.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: lazuli-learn
spec:
  schedule: "*/15 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 3600
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          # Add a label of your own to choose the node, such as one of a staging pool.
          nodeSelector: {lazuli.io/enabled: "true"}
          containers:
            - name: record
              image: lazuli
              command: [lazuli, record, --from-node, --all]
              env: [{name: DOCKER_CONFIG, value: /login}]
              resources:
                requests: {cpu: 500m, memory: 512Mi}
              # Only root can open the daemon's socket.
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: socket, mountPath: /run/lazuli}
                - {name: login, mountPath: /login, readOnly: true}
                - {name: temporary, mountPath: /tmp}
          volumes:
            - name: socket
              hostPath: {path: /run/lazuli, type: Directory}
            - name: login
              secret:
                secretName: lazuli-push
                items: [{key: .dockerconfigjson, path: config.json}]
            - name: temporary
              emptyDir: {}
