apiVersion: v1
kind: Namespace
metadata:
  name: lazuli
  labels:
    pod-security.kubernetes.io/enforce: privileged
