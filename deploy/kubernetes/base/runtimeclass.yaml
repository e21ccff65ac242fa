# Made from the Helm chart by deploy/kubernetes/render.
# Pods that name this class are scheduled only to the nodes that are meant to have Lazuli.
apiVersion: node.k8s.io/v1
kind: RuntimeClass
metadata:
  name: lazuli
handler: lazuli
scheduling:
  nodeSelector: {"lazuli.io/enabled":"true"}
