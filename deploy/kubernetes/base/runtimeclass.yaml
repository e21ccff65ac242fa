# Pods that name this class are scheduled only to nodes that have Lazuli.
apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: lazuli
handler: lazuli
scheduling:
  nodeSelector: {lazuli.io/enabled: "true"}
