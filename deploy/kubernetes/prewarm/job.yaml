# Fills the cache of as many nodes as there are completions, one pod a node.
apiVersion: batch/v1
kind: Job
metadata:
  name: prewarm
  namespace: lazuli
spec:
  completions: 3
  parallelism: 3
  ttlSecondsAfterFinished: 600
  template:
    metadata:
      labels: {app.kubernetes.io/name: lazuli-prewarm}
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      nodeSelector: {lazuli.io/enabled: "true"}
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: {app.kubernetes.io/name: lazuli-prewarm}
      containers:
        - name: prefetch
          image: registry.example/lazuli:0.3.0
          command: [lazuli, prefetch, "registry.example/team/app:1"]
          volumeMounts: [{name: socket, mountPath: /run/lazuli}]
      volumes:
        - name: socket
          hostPath: {path: /run/lazuli, type: Directory}
