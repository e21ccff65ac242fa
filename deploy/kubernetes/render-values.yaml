# The chart's values for the manifests that kustomize uses.
registry:
  name: registry.example
  existingSecret: lazuli-push
image:
  repository: lazuli
node:
  maxUnavailable: 1
  nodeSelector:
    kubernetes.io/os: null
    lazuli.io/enabled: "true"
